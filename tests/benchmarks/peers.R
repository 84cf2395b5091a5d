# Arguments: the problem, a folder of draws and data, the method, the number of parameters.
# Prints log evidence, seconds, log density calls and peak megabytes.
suppressMessages(library(bridgesampling))
args <- commandArgs(trailingOnly = TRUE)
numbers <- function(name, columns = 1) {
  path <- file.path(args[2], name)
  drop(matrix(readBin(path, "double", file.size(path) / 8), ncol = columns, byrow = TRUE))
}
size <- as.integer(args[4])
y <- numbers("y")
lower <- rep(-Inf, size)
upper <- rep(Inf, size)

log_density <- switch(sub("_.*", "", args[1]),
  pima = {
    X <- numbers("X", 3)
    root <- chol(crossprod(X) / length(y))
    function(p) {
      sum(pnorm((2 * y - 1) * (X %*% p), log.p = TRUE), dnorm(root %*% p, log = TRUE), log(diag(root)))
    }
  },
  eight = {
    lower[2] <- 0
    se <- c(15, 10, 16, 11, 9, 11, 10, 18)
    function(p) {
      z <- p[-(1:2)]
      sum(dnorm(p[1], 0, 5, TRUE), log(2) + dcauchy(p[2], 0, 5, TRUE), dnorm(z, log = TRUE),
          dnorm(y, p[1] + p[2] * z, se, TRUE))
    }
  },
  turtles = {
    lower[3] <- 0
    upper[3] <- 1
    X <- numbers("X", 2)
    function(p) {
      z <- p[-(1:3)]
      eta <- p[1] + p[2] * X[, 1] + sqrt(p[3] / (1 - p[3])) * z[X[, 2]]
      sum(dnorm(p[1:2], 0, sqrt(10), TRUE), dnorm(z, log = TRUE), pnorm((2 * y - 1) * eta, log.p = TRUE))
    }
  },
  regression = {
    lower[1] <- 0
    X <- numbers("X", size - 1)
    function(p) {
      sum(dgamma(1 / p[1], 3, 2, log = TRUE) - 2 * log(p[1]), dnorm(p[-1], 0, sqrt(p[1]), TRUE),
          dnorm(y, X %*% p[-1], sqrt(p[1]), TRUE))
    }
  },
  glmm = {
    lower[2] <- 0
    function(p) {
      z <- p[-(1:2)]
      sum(dnorm(p[1:2], 0, 2, TRUE), log(2), dnorm(z, log = TRUE), dbinom(y, 8, plogis(p[1] + p[2] * z), TRUE))
    }
  },
  local = {
    lower[1:2] <- 0
    function(p) {
      level <- p[-(1:2)]
      sum(dlnorm(p[1:2], -1, 1, TRUE), dnorm(level[1], log = TRUE), dnorm(diff(level), 0, p[1], TRUE),
          dnorm(y, level, p[2], TRUE))
    }
  }
)

draws <- numbers("draws", size)
colnames(draws) <- names(lower) <- names(upper) <- paste0("p", seq_len(size))
chains <- coda::mcmc.list(lapply(0:3, function(chain) coda::mcmc(draws[1000 * chain + 1:1000, ])))
calls <- 0
counted <- function(p, data) {
  calls <<- calls + 1
  log_density(unname(p))
}
set.seed(1)
seconds <- system.time(found <- bridge_sampler(
  chains, log_posterior = counted, data = NULL, lb = lower, ub = upper, method = args[3], silent = TRUE
))[["elapsed"]]
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) / 1024
cat(sprintf("%.8f %.3f %.0f %.0f\n", found$logml, seconds, calls, peak))
