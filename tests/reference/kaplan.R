# Writes kaplan.json: values from R's survival package, for tests/test_kaplan.py.
# From this folder: Rscript kaplan.R
library(survival)

row <- seq_len(nrow(lung)) - 1
lung$w <- 0.5 + (row %% 4) * 0.7
lung$count <- 1 + row %% 3
lung$entry <- floor(lung$time * (row %% 5) / 10)
lung$id <- row
times <- c(90, 180, 365, 500)
cases <- list(
  one = list("Surv(time, status) ~ 1"),
  groups = list("Surv(time, status) ~ sex"),
  ties = list("Surv(30 * ceiling(time/30), status) ~ cut(age, c(0, 55, 65, 99))"),
  counts = list("Surv(time, status) ~ sex", "count"),
  sampled = list("Surv(time, status) ~ sex", "w"),
  entry = list("Surv(entry, time, status) ~ sex"),
  entry_sampled = list("Surv(entry, time, status) ~ sex", "w")
)
numbers <- function(x) paste0("[", paste(ifelse(is.na(x), "null", sprintf("%.12g", x)), collapse = ", "), "]")
field <- function(name, x) sprintf('"%s": %s', name, numbers(x))
curves <- sapply(cases, function(case) {
  data <- transform(lung, weight = if (length(case) > 1) lung[[case[[2]]]] else 1)
  fit <- survfit(as.formula(case[[1]]), data, weights = weight, id = id, conf.type = "log-log")
  at <- summary(fit, times = times, rmean = 500)
  table <- matrix(at$table, ncol = 9)
  sprintf('{"formula": "%s", "weights": %s, %s}', case[[1]],
          if (length(case) > 1) sprintf('"%s"', case[[2]]) else "null",
          paste(field("survival", at$surv), field("se", at$std.err), field("lower", at$lower),
                field("upper", at$upper), field("rmst", table[, 5:6]), field("median", table[, 7:9]),
                sep = ", "))
})
tests <- c("Surv(time, status) ~ sex", "Surv(time, status) ~ ph.ecog",
           "Surv(ceiling(time/100), status) ~ ph.ecog + strata(sex)",
           "Surv(time, status) ~ sex + strata(inst)")
chisq <- sapply(tests, function(f) survdiff(as.formula(f), lung)$chisq)
robust <- coxph(Surv(entry, time, status) ~ sex + strata(ph.ecog), lung, weights = w, cluster = id, ties = "breslow")
writeLines(c('{"curves": {', paste(sprintf('"%s": %s', names(curves), curves), collapse = ",\n"),
             '}, "logrank": {', paste(sprintf('"%s": %.12g', tests, chisq), collapse = ",\n"),
             sprintf('}, "robust": %.12g}', robust$rscore)), "kaplan.json")
