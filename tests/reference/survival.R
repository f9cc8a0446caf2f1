# Writes survival.json: values from R's survival package, for tests/test_survival_reference.py.
# From this folder: Rscript survival.R
library(splines)
library(survival)

prepare <- function(data) {
  row <- seq_len(nrow(data)) - 1
  data$w <- 0.5 + (row %% 4) * 0.7
  data$o <- sin(row) / 2 + 0.3
  data
}
sets <- lapply(list(lung = lung, cgd = cgd, colon = colon, rats = rats, kidney = kidney), prepare)

counting <- "Surv(tstart, tstop, status) ~ "
cases <- list(
  plain = list("lung", "Surv(time, status) ~ age + sex + ph.karno + wt.loss"),
  heavy_ties = list("lung", "Surv(ceiling(time/100), status) ~ age + factor(sex) + ph.ecog", "w"),
  strata = list("lung", "Surv(ceiling(time/30), status) ~ age * ph.ecog + strata(sex)", "w"),
  spline = list("lung", "Surv(time, status) ~ ns(age, df = 3) + log(ph.karno) + sex"),
  offset = list("lung", "Surv(ceiling(time/30), status) ~ age + sex + offset(o)", "w"),
  offset_only = list("lung", "Surv(ceiling(time/30), status) ~ offset(o)"),
  null = list("lung", "Surv(ceiling(time/30), status) ~ 1", "w"),
  robust = list("kidney", "Surv(time, status) ~ sex + disease", "w", TRUE),
  clustered = list("rats", "Surv(time, status) ~ rx + sex + cluster(litter)"),
  start_stop = list("cgd", paste0(counting, "treat + inherit + age")),
  everything = list("cgd", paste0(
    "Surv(floor(tstart/20), floor(tstop/20) + 1, status) ~ ",
    "treat + age + height + offset(o) + strata(hos.cat) + cluster(id)"
  ), "w"),
  colon = list("colon", "Surv(time, status) ~ rx + nodes + extent + strata(etype) + cluster(id)")
)

# Long results are stored as a dozen evenly spaced rows, and the sum of squares of all of them.
thin <- function(x) {
  x <- unname(as.matrix(x))
  at <- unique(round(seq(1, nrow(x), length.out = 12)))
  list(rows = nrow(x), at = at - 1, values = x[at, , drop = FALSE],
       squares = I(colSums(x^2, na.rm = TRUE)))
}

run <- function(case, ties) {
  data <- sets[[case[[1]]]]
  weighted <- length(case) > 2
  robust <- length(case) > 3
  formula <- as.formula(case[[2]])
  fit <- eval(bquote(coxph(
    .(formula), data, ties = .(ties), weights = .(if (weighted) quote(w)),
    robust = .(robust || grepl("cluster", case[[2]])), na.action = na.exclude, model = TRUE,
    control = coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 50)
  )))
  out <- list(data = case[[1]], formula = case[[2]], ties = ties, weighted = weighted,
              robust = robust, n = fit$n, n_events = fit$nevent, loglik = I(fit$loglik))
  for (kind in c("martingale", "deviance")) out$residuals[[kind]] <- thin(residuals(fit, kind))

  new <- data[c(2, 50, 76), ]
  times <- unname(quantile(fit$y[, ncol(fit$y) - 1], c(0.15, 0.5, 0.9), type = 1))
  out$times <- times
  if (length(coef(fit)) || !grepl("offset", case[[2]])) {
    out$curves <- lapply(1:3, function(i) {
      curve <- if (length(coef(fit))) survfit(fit, new[i, ], conf.type = "log-log")
               else survfit(fit, conf.type = "log-log")
      s <- summary(curve, times = times, extend = TRUE)
      list(survival = s$surv, se = s$std.err, lower = s$lower, upper = s$upper)
    })
  }
  if (!length(coef(fit))) return(out)

  out <- c(out, list(
    names = I(names(coef(fit))), coef = I(unname(coef(fit))), vcov = unname(vcov(fit)),
    naive_se = I(sqrt(diag(if (is.null(fit$naive.var)) fit$var else fit$naive.var))),
    wald = unname(fit$wald.test), score = fit$score,
    lp = unname(predict(fit, new, type = "lp", reference = "sample"))
  ))
  for (kind in c("score", "dfbeta", "dfbetas")) out$residuals[[kind]] <- thin(residuals(fit, kind))
  out$residuals$schoenfeld <- thin(residuals(fit, "schoenfeld"))
  out$residuals$scaled_schoenfeld <- thin(residuals(fit, "scaledsch"))
  if (!grepl("\\*", case[[2]])) {  # basehaz warns that it is of no use with an interaction
    hazard <- basehaz(fit, centered = TRUE)
    stratum <- if (is.null(hazard$strata)) 1 else hazard$strata
    steps <- ave(hazard$hazard, stratum, FUN = function(h) diff(c(0, h)))
    out$baseline <- thin(hazard[steps > 0, c("time", "hazard")])
  }
  for (transform in c("km", "rank", "identity", "log")) {
    table <- cox.zph(fit, transform = transform)$table
    out$zph[[transform]] <- list(terms = rownames(table), values = unname(table))
  }
  c <- concordance(fit)
  count <- if (is.matrix(c$count)) colSums(c$count) else c$count
  out$concordance <- unname(c(c$concordance, sqrt(c$var), count[1:3]))
  out
}

results <- list()
for (name in names(cases)) for (ties in c("efron", "breslow")) {
  results[[paste(name, ties, sep = "-")]] <- run(cases[[name]], ties)
}
small <- coxph(Surv(time, status) ~ age, lung)
table <- anova(small, update(small, . ~ . + sex), update(small, . ~ poly(age, 3) + sex))
json <- function(x) jsonlite::toJSON(x, digits = I(10), auto_unbox = TRUE, na = "null")
writeLines(c(
  sprintf('{"survival": "%s",', packageVersion("survival")),
  sprintf('"anova": %s,', json(unname(as.matrix(table)))),
  '"cases": {',
  paste(sprintf('"%s": %s', names(results), sapply(results, json)), collapse = ",\n"),
  "}}"
), "survival.json")
