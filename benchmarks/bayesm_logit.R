# Usage: Rscript bayesm_logit.R FOLDER CHAINS SWEEPS BURN_IN KEEP SEED
# Reads FOLDER/trips.csv (household, choice, then the terms; one row per brand). Writes the population's means,
# standard deviations and correlations to FOLDER/draws.csv, and prints the CPU-seconds of sampling.
suppressMessages(library(bayesm))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
numbers <- as.numeric(arguments[-1])
trips <- read.csv(file.path(folder, "trips.csv"))
brands <- max(trips$choice)
terms <- ncol(trips) - 2
households <- lapply(split(trips, trips$household), function(own) {
  list(y = own$choice[seq(1, nrow(own), by = brands)], X = as.matrix(own[, -(1:2)]))
})
# bayesm's prior on the mean is N(0, Sigma / Amu). Making it flat leaves a factor |Sigma|^(-1/2), which
# one degree of freedom fewer takes back: the posterior is then that of IW((k + 3) I, k + 3) and a flat mean.
prior <- list(ncomp = 1, nu = terms + 2, V = (terms + 3) * diag(terms), Amu = matrix(1e-8))

moments <- function(components) {
  covariance <- solve(tcrossprod(components[[1]]$rooti))
  c(components[[1]]$mu, sqrt(diag(covariance)), cov2cor(covariance)[lower.tri(covariance)])
}

rows <- list()
seconds <- 0
for (chain in seq_len(numbers[1])) {
  set.seed(chain + numbers[1] * numbers[5])
  mcmc <- list(R = numbers[2], keep = numbers[4], nprint = 0)
  time <- system.time(capture.output(
    fit <- rhierMnlRwMixture(Data = list(p = brands, lgtdata = households), Prior = prior, Mcmc = mcmc)
  ))
  seconds <- seconds + time[["user.self"]] + time[["sys.self"]]
  kept <- seq(numbers[3] / numbers[4] + 1, numbers[2] / numbers[4])
  rows <- c(rows, lapply(fit$nmix$compdraw[kept], moments))
}
write.csv(do.call(rbind, rows), file.path(folder, "draws.csv"), row.names = FALSE)
cat(seconds)
