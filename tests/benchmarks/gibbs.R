# Arguments: the model, a file of y and X, the number of draws, a seed. Prints log evidence and seconds.
suppressMessages(library(MCMCpack))
args <- commandArgs(trailingOnly = TRUE)
table <- as.matrix(read.table(args[2]))
y <- table[, 1]
X <- table[, -1]
draws <- as.integer(args[3])
seed <- as.integer(args[4])
seconds <- system.time(fit <- if (args[1] == "probit") {
  MCMCprobit(y ~ X - 1, mcmc = draws, seed = seed, b0 = 0, B0 = crossprod(X) / length(y),
             marginal.likelihood = "Chib95")
} else {
  MCMCregress(y ~ X - 1, mcmc = draws, seed = seed, b0 = 0, B0 = 0.01, c0 = 6, d0 = 40,
              marginal.likelihood = "Chib95")
})[["elapsed"]]
cat(sprintf("%.8f %.3f\n", attr(fit, "logmarglike"), seconds))
