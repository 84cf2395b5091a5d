# Usage: Rscript defaults.R DATA_FILE RESPONSE GROUP_TERMS SUBMODEL...
# Prints the seconds, and each submodel's log Bayes factor against the one with only the group terms.
suppressMessages(library(BayesFactor))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
groups <- strsplit(arguments[3], " + ", fixed = TRUE)[[1]]
random <- unique(sub(":.*", "", groups))

log_bf <- function(terms) {
  if (!length(terms)) return(0)
  formula <- as.formula(paste(arguments[2], "~", paste(terms, collapse = " + ")))
  found <- lmBF(formula, data, whichRandom = if (length(random)) random, progress = FALSE)
  extractBF(found, logbf = TRUE)$bf
}
set.seed(1)
seconds <- system.time(values <- sapply(arguments[-(1:3)], function(terms) log_bf(c(terms, groups))) - log_bf(groups))
cat(seconds[["elapsed"]], values, "\n")
