# Writes questions.json: values from R's survival and emmeans, for tests/test_questions_reference.py.
# Each is stored beside the call that gave it. From this folder: Rscript questions.R
suppressMessages({library(splines); library(survival); library(emmeans)})

tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 50)
deaths <- subset(colon, etype == 2 & !is.na(nodes) & !is.na(differ))
arms <- coxph(Surv(time, status) ~ rx * sex + rx * age + factor(differ), deaths, control = tight)
both <- coxph(Surv(time, status) ~ rx * factor(extent) + strata(etype) + cluster(id), colon,
              control = tight)
bent <- coxph(Surv(time, status) ~ rx + ns(nodes, df = 3) * sex + age, deaths, control = tight)
rows <- coxph(Surv(tstart, tstop, status) ~ treat + age + strata(inherit), cgd, control = tight)
plain <- coxph(Surv(time, status) ~ age + sex, lung, control = tight)
plan <- data.frame(id = 1, tstart = c(0, 100, 250), tstop = c(100, 250, 370), status = 0,
                   treat = c("placebo", "rIFN-g", "placebo"), age = c(10, 11, 12),
                   inherit = "X-linked")

ratios <- function(x, ...) {
  s <- summary(x, infer = TRUE, ...)
  list(estimate = s$estimate, se = s$SE, lower = exp(s$asymp.LCL), upper = exp(s$asymp.UCL),
       p = s$p.value)
}
later <- function(grid, ...) {  # each level against the first, then against the second, ...
  found <- ratios(contrast(grid, "pairwise"), ...)
  modifyList(found, list(estimate = -found$estimate, lower = 1 / found$upper,
                         upper = 1 / found$lower))
}
curve <- function(x, times) {
  s <- summary(x, times = times)
  list(survival = s$surv, se = s$std.err, lower = s$lower, upper = s$upper)
}
wald <- function(fit, term) {  # the test of one term by emmeans's own machinery
  at <- fit$assign[[term]]
  grid <- emmobj(coef(fit)[at], vcov(fit)[at, at, drop = FALSE], levels = seq_along(at), df = Inf)
  list(p = test(grid, joint = TRUE)$p.value)
}
averaged <- function(fit, data, times) {
  s <- survfit(fit, data, se.fit = FALSE)
  area <- function(t) mean(summary(s, rmean = t)$table[, "rmean"])
  list(survival = rowMeans(summary(s, times = times)$surv), rmst = sapply(times, area))
}

calls <- alist(
  tukey = later(emmeans(arms, ~rx)),
  holm = later(emmeans(arms, ~ rx | sex), adjust = "holm"),
  bonferroni = later(emmeans(arms, ~ rx | age, at = list(age = c(45, 70))), adjust = "bonferroni"),
  numbered = later(emmeans(arms, ~differ), adjust = "none", level = 0.9),
  robust = later(emmeans(both, ~ rx | extent), adjust = "holm"),
  spline = ratios(contrast(emmeans(bent, ~ nodes | sex, at = list(nodes = c(2, 1, 5, 12))),
                           "trt.vs.ctrl"), adjust = "none"),
  along = ratios(contrast(emmeans(arms, ~ rx | age + sex, at = list(age = c(40, 80), sex = 1)),
                          "trt.vs.ctrl"), adjust = "none"),
  term = wald(arms, "factor(differ)"),
  robust_term = wald(both, "rx:factor(extent)"),
  lp = predict(bent, deaths[c(1, 50, 300), ], se.fit = TRUE, reference = "sample"),
  lp_robust = predict(both, colon[c(1, 50, 300), ], se.fit = TRUE, reference = "sample"),
  lp_zero = predict(plain, lung[1:3, ], se.fit = TRUE, reference = "zero"),
  # Only survival: for the coefficients' part of a path's error, survfit takes the latest row's
  # covariates as if they had held from the origin. test_questions.py checks ours.
  path = curve(survfit(rows, plan, id = id), c(50, 200, 300, 360))["survival"],
  steady = curve(survfit(rows, transform(plan, treat = "rIFN-g", age = 10), id = id,
                         conf.type = "log-log"), c(50, 200, 300, 360)),
  given = curve(survfit(plain, lung[1, ], start.time = 200.5, conf.type = "log-log"), c(300, 600)),
  standardized = averaged(arms, transform(deaths, rx = "Lev+5FU"), c(365, 1826))
)
numbers <- function(x) sprintf("[%s]", paste(sprintf("%.12g", x), collapse = ", "))
entry <- function(name) {
  values <- suppressMessages(eval(calls[[name]]))
  sprintf('"%s": {"call": %s,\n  %s}', name, deparse(deparse1(calls[[name]])),
          paste(sprintf('"%s": %s', names(values), sapply(values, numbers)), collapse = ",\n  "))
}
writeLines(c(
  sprintf('{"survival": "%s", "emmeans": "%s",', packageVersion("survival"), packageVersion("emmeans")),
  paste(sapply(names(calls), entry), collapse = ",\n"), "}"
), "questions.json")
