# Runs jobs with unmarked and prints a line for each: seconds, then the log-likelihood.
# Usage: Rscript peer.R folder count   where peer.py has written 0.R, which defines `job`, 0.csv, ...
suppressMessages(library(unmarked))
arguments <- commandArgs(trailingOnly = TRUE)

# The files are long tables with a row for every site, period and visit, in that order.
by_site <- function(table, names) {
  if (length(names)) table[!duplicated(table$site), names, drop = FALSE]
}
by_visit <- function(table, names) if (length(names)) table[names]
counts_of <- function(table) matrix(table$count, nrow = length(unique(table$site)), byrow = TRUE)

closed_call <- function(table) {
  frame <- unmarkedFramePCount(
    counts_of(table), by_site(table, job$site_covariates), by_visit(table, job$visit_covariates)
  )
  formula <- as.formula(paste(job$detection, job$abundance))
  mixture <- if (is.null(job$mixture)) "P" else job$mixture
  function() do.call("pcount", list(formula, frame, mixture = mixture, engine = "TMB"))
}

closed_fit <- function(table) {
  call <- closed_call(table)
  seconds <- system.time(value <- tryCatch(-call()@negLogLike, error = function(e) NaN))[["elapsed"]]
  c(seconds, value)
}

# The time of one replicate, and in place of a log-likelihood the mean of the first coefficient.
closed_bootstrap <- function(table) {
  fit <- closed_call(table)()
  set.seed(if (is.null(job$seed)) 1 else job$seed)
  statistic <- function(x) c(coef(x)[1], SSE(x))
  seconds <- system.time(found <- parboot(fit, statistic, job$replicates, parallel = FALSE))[["elapsed"]]
  c(seconds / job$replicates, mean(found@t.star[, 1]))
}

open_call <- function(table, fitter) {
  frame <- unmarkedFramePCO(
    counts_of(table), by_site(table, job$site_covariates), by_visit(table, job$visit_covariates),
    numPrimary = length(unique(table$period))
  )
  function() {
    fitter(
      as.formula(job$abundance), as.formula(job$growth), ~1, as.formula(job$detection), frame,
      mixture = job$mixture, K = job$bound, dynamics = "trend", immigration = job$immigration,
      starts = job$starts
    )
  }
}

open_fit <- function(table) {
  call <- open_call(table, pcountOpen)
  seconds <- system.time(fit <- call())[["elapsed"]]
  c(seconds, -fit@negLogLike)
}

# The time of one likelihood value, without the set-up. pcountOpen spends minutes on an index that
# exponential growth never reads, so that loop is cut to one row, and the optimiser is replaced by
# a stopwatch. The likelihood itself is untouched.
open_value <- function(table) {
  stopwatch <- function(starts, nll, ...) {
    runs <- replicate(3, c(system.time(value <- nll(starts))[["elapsed"]], -value))
    stop(structure(class = c("timed", "condition"), list(result = apply(runs, 1, median))))
  }
  one_row <- function(x) if (identical(base::nrow(x), as.integer((job$bound + 1)^2))) 1L else base::nrow(x)
  fitter <- pcountOpen
  environment(fitter) <- list2env(list(optim = stopwatch, nrow = one_row), parent = environment(fitter))
  tryCatch(open_call(table, fitter)(), timed = function(signal) signal$result)
}

# The next two put back the sum of log y!, which unmarked leaves out of these likelihoods.
distance_fit <- function(table) {
  frame <- unmarkedFrameGDS(
    counts_of(table), by_site(table, job$site_covariates),
    numPrimary = 1, dist.breaks = job$breaks, survey = "point", unitsIn = "m"
  )
  seconds <- system.time(fit <- gdistsamp(
    as.formula(job$abundance), ~1, as.formula(job$detection), frame,
    mixture = "NB", starts = job$starts
  ))[["elapsed"]]
  c(seconds, -fit@negLogLike - sum(lfactorial(table$count)))
}

open_cells_fit <- function(table) {
  periods <- length(unique(table$period))
  sites <- by_site(table, job$site_covariates)
  years <- by_visit(table[table$cell == 0, ], job$visit_covariates)
  if (job$removal) {
    # multmixOpen takes these covariates site by site, but its likelihood reads them period by
    # period. Handed over in that second order, each stays with its own count.
    visits <- by_visit(table[order(table$period, table$site, table$cell), ], job$visit_covariates)
    frame <- unmarkedFrameMMO(counts_of(table), sites, visits, numPrimary = periods, type = "removal")
  } else {
    frame <- unmarkedFrameDSO(
      counts_of(table), sites, years,
      numPrimary = periods, dist.breaks = job$breaks, survey = "point", unitsIn = "m"
    )
  }
  fitter <- if (job$removal) multmixOpen else distsampOpen
  seconds <- system.time(fit <- fitter(
    as.formula(job$abundance), as.formula(job$abundance), ~1, as.formula(job$detection), frame,
    K = job$bound, dynamics = job$dynamics, starts = job$starts
  ))[["elapsed"]]
  c(seconds, -fit@negLogLike - sum(lfactorial(table$count)))
}

for (i in seq_len(as.integer(arguments[2])) - 1) {
  source(file.path(arguments[1], paste0(i, ".R")))
  table <- read.csv(file.path(arguments[1], paste0(i, ".csv")))
  cat(sprintf("%.9f", suppressWarnings(get(job$task)(table))), "\n")
}
