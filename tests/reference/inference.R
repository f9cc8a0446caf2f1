# Writes inference.json: values from R's survival and mice, for tests/test_inference.py,
# tests/test_time_varying.py and tests/test_pooling.py. From this folder: Rscript inference.R
library(survival)
library(mice)

lung$w <- 0.5 + ((seq_len(nrow(lung)) - 1) %% 4) * 0.7
cgd$w <- 0.5 + ((seq_len(nrow(cgd)) - 1) %% 4) * 0.7
record <- function(call) {
  fit <- eval(call)
  list(call = deparse1(call), names = I(names(coef(fit))), coef = I(unname(coef(fit))),
       se = I(sqrt(diag(fit$var))), loglik = fit$loglik)
}
exact <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 50)
by_log <- function(x, t, ...) x * log(t)
by_line <- function(x, t, ...) x * t
by_both <- function(x, t, ...) cbind(x * log(t), x * (t > 200))
periods <- survSplit(Surv(time, status) ~ ., lung, cut = c(90, 180), episode = "episode")

fits <- lapply(alist(
  line = coxph(Surv(time, status) ~ sex + tt(sex), lung, tt = by_line, control = exact),
  two = coxph(Surv(time, status) ~ ph.karno + tt(ph.karno) + tt(age), lung, ties = "breslow",
              tt = list(by_log, by_line), control = exact),
  strata = coxph(Surv(time, status) ~ ph.ecog + tt(ph.ecog) + strata(sex), lung, tt = by_both,
                 control = exact),
  counting = coxph(Surv(tstart, tstop, status) ~ treat + age + tt(age), cgd, cluster = id,
                   tt = by_log, control = exact),
  periods = coxph(Surv(tstart, time, status) ~ age + ph.karno:strata(episode), periods,
                  control = exact),
  weighted = coxph(Surv(time, status) ~ age + sex, lung, weights = w, control = exact),
  weighted_rows = coxph(Surv(tstart, tstop, status) ~ treat, cgd, weights = w, control = exact)
), record)

# The k-th table fills the gap in row i (from 0) with the known value number (7 i + 13 k) mod n.
fill <- function(x, k) {
  known <- x[!is.na(x)]
  ifelse(is.na(x), known[(7 * (seq_along(x) - 1) + 13 * k) %% length(known) + 1], x)
}
tables <- lapply(1:5, function(k) transform(lung, meal.cal = fill(meal.cal, k), wt.loss = fill(wt.loss, k)))
pooled <- lapply(alist(
  plain = coxph(Surv(time, status) ~ age + sex + meal.cal + wt.loss, table, control = exact),
  robust = coxph(Surv(time, status) ~ sex + meal.cal, table, weights = w, control = exact),
  small = coxph(Surv(time, status) ~ meal.cal + wt.loss, table[1:25, ], control = exact),
  complete = coxph(Surv(time, status) ~ sex, table, control = exact)
), function(call) {
  found <- pool(as.mira(lapply(tables, function(table) eval(call))))
  tests <- summary(found, conf.int = TRUE)
  c(list(call = sprintf("pool(%s)", deparse1(call))),
    lapply(c(found$pooled[c("estimate", "ubar", "b", "t", "dfcom", "df", "riv", "lambda", "fmi")],
             list(p = tests$p.value, lower = tests$`2.5 %`, upper = tests$`97.5 %`)), I))
})

json <- function(x) jsonlite::toJSON(x, digits = I(12), auto_unbox = TRUE, na = "null")
entries <- function(x) paste(sprintf('"%s": %s', names(x), sapply(x, json)), collapse = ",\n")
writeLines(c(
  sprintf('{"survival": "%s", "mice": "%s",', packageVersion("survival"), packageVersion("mice")),
  sprintf('"split": %s,', json(list(rows = nrow(periods), head = unname(as.matrix(
    periods[1:20, c("tstart", "time", "status", "episode")]))))),
  '"fits": {', entries(fits), "},", '"pooled": {', entries(pooled), "}}"
), "inference.json")
