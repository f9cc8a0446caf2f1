# Times R's coxme or coxmeg, with default settings, on a table written by measure.py.
# Arguments: the folder with data.csv (and kinship.csv), the formula, the seconds to fill, the package.
args <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(args[4], character.only = TRUE))
data <- read.csv(file.path(args[1], "data.csv"))
call <- list(formula = as.formula(args[2]), data = quote(data))

kinship <- file.path(args[1], "kinship.csv")
if (file.exists(kinship)) {
  entries <- read.csv(kinship)
  labels <- readLines(file.path(args[1], "labels.txt"))
  k <- Matrix::sparseMatrix(entries$i, entries$j, x = entries$x, symmetric = TRUE,
                            dimnames = list(labels, labels))
  call$varlist <- quote(coxmeMlist(k, rescale = FALSE))
}

if (args[4] == "coxme") {
  run <- function() do.call(coxme, call)
  found <- function(fit) sprintf('"variance": %.8g, "ipl": %.6f', unlist(VarCorr(fit))[1], fit$loglik[2])
} else {  # coxmeg takes no formula. Its workloads have one covariate, and rows in the matrix's order.
  k <- as(k, "generalMatrix")
  run <- function() coxmeg(cbind(data$time, data$status), k, "bd", X = cbind(data$x), verbose = FALSE)
  found <- function(fit) sprintf('"variance": %.8g', fit$tau)
  if ("tau" %in% names(data)) {  # a scan of the columns variant0, variant1, ..., at that variance
    variants <- as.matrix(data[startsWith(names(data), "variant")]) + 0
    run <- function() coxmeg_m(variants, cbind(data$time, data$status), k, "bd", cov = cbind(data$x),
                               tau = data$tau[1], verbose = FALSE)
  }
}

used <- function() sum(proc.time()[c("user.self", "sys.self")])
seconds <- c()
while (length(seconds) < 9 && sum(seconds) < as.numeric(args[3])) {
  began <- used()
  fit <- run()
  seconds <- c(seconds, used() - began)
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("\\D", "", grep("^VmHWM", status, value = TRUE))) / 1024
cat(sprintf('{"seconds": %g, "peak_mib": %g, %s}\n', median(seconds), peak, found(fit)))
