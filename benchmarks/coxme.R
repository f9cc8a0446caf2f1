# Times R's coxme, with its default settings, on a table written by measure.py.
# Arguments: the folder with data.csv (and kinship.csv), the formula, and the seconds to fill.
suppressMessages(library(coxme))
args <- commandArgs(trailingOnly = TRUE)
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

seconds <- c()
while (length(seconds) < 9 && sum(seconds) < as.numeric(args[3])) {
  began <- Sys.time()
  fit <- do.call(coxme, call)
  seconds <- c(seconds, as.numeric(Sys.time() - began, units = "secs"))
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("\\D", "", grep("^VmHWM", status, value = TRUE))) / 1024
cat(sprintf('{"seconds": %g, "peak_mib": %g, "variance": %.8g, "ipl": %.6f}\n',
            median(seconds), peak, unlist(VarCorr(fit))[1], fit$loglik[2]))
