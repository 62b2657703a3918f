# Samples one model with JAGS in this process, and writes the draws for jags.py to read.
# Usage: Rscript jags.R model.jags folder chain warmup draws   where folder holds job.R
suppressMessages(library(rjags))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[2]
chain <- as.integer(arguments[3])
warmup <- as.integer(arguments[4])
source(file.path(folder, "job.R"))

inits <- c(inits, .RNG.name = "base::Mersenne-Twister", .RNG.seed = chain)
model <- jags.model(arguments[1], data, inits, n.adapt = warmup %/% 2, quiet = TRUE)
update(model, warmup %/% 2, progress.bar = "none")
draws <- coda.samples(model, wanted, as.integer(arguments[5]), progress.bar = "none")
write.csv(as.matrix(draws)[, wanted], file.path(folder, paste0(chain, ".csv")), row.names = FALSE)
