# Usage: Rscript bayesm_logit.R FOLDER CHAINS SWEEPS BURN_IN KEEP COMPONENTS AMU CONCENTRATION SPARE_DOF SEED
# Reads FOLDER/trips.csv (household, choice, then the terms; one row per brand). Writes the population's draws to
# FOLDER/draws.csv, and the households' to FOLDER/households.bin as (chain, draw, term, household).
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
# A mixture's covariances are IW(nu I, nu).
prior <- list(ncomp = 1, nu = terms + 2, V = (terms + 3) * diag(terms), Amu = matrix(1e-8))
if (numbers[5] > 1) {
  nu <- terms + numbers[8]
  prior <- list(ncomp = numbers[5], Amu = matrix(numbers[6]), a = rep(numbers[7], numbers[5]), nu = nu, V = nu * diag(terms))
}

moments <- function(shares, components) {
  mean <- Reduce(`+`, Map(function(share, own) share * own$mu, shares, components))
  second <- Map(function(share, own) share * (solve(tcrossprod(own$rooti)) + tcrossprod(own$mu)), shares, components)
  covariance <- Reduce(`+`, second) - tcrossprod(mean)
  c(mean, sqrt(diag(covariance)), cov2cor(covariance)[lower.tri(covariance)])
}

rows <- list()
seconds <- 0
own <- file(file.path(folder, "households.bin"), "wb")
for (chain in seq_len(numbers[1])) {
  set.seed(chain + numbers[1] * numbers[9])
  mcmc <- list(R = numbers[2], keep = numbers[4], nprint = 0)
  time <- system.time(capture.output(
    fit <- rhierMnlRwMixture(Data = list(p = brands, lgtdata = households), Prior = prior, Mcmc = mcmc)
  ))
  seconds <- seconds + time[["user.self"]] + time[["sys.self"]]
  kept <- seq(numbers[3] / numbers[4] + 1, numbers[2] / numbers[4])
  shares <- matrix(fit$nmix$probdraw, ncol = numbers[5])
  rows <- c(rows, lapply(kept, function(draw) moments(shares[draw, ], fit$nmix$compdraw[[draw]])))
  writeBin(as.vector(fit$betadraw[, , kept]), own, size = 4)
}
close(own)
write.csv(do.call(rbind, rows), file.path(folder, "draws.csv"), row.names = FALSE)
cat(seconds)
