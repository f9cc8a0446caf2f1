# Writes model_matrices.json: R's columns for each formula, on a small table and on new rows.
# Run from this folder with `Rscript model_matrices.R`.
library(survival)
library(splines)
icuSetCollate(locale = "en_US")
set.seed(1)
n <- 24
d <- data.frame(
  time = sample(100, n), status = rbinom(n, 1, 0.8), x = round(rnorm(n), 2),
  z = round(rlnorm(n), 2), age = sample(35:85, n), k = sample(rep(1:3, n / 3)),
  a = sample(rep(c("lo", "mid", "hi"), n / 3)), b = sample(rep(c("u", "v"), n / 2)),
  g = sample(rep(c("p", "q"), n / 2)), ok = sample(rep(c(TRUE, FALSE), n / 2)),
  ph.ecog = sample(rep(0:1, n / 2)), `my dose` = sample(n), check.names = FALSE
)
d$band <- rep(c("50-60", "<50", "Unknown", ">60", "other", "old"), n / 6)
d$x[3] <- NA
d$b[7] <- NA
new <- d[c(1, 2, 4), ]
new$z <- c(0.01, 1, 25)
formulas <- c(
  "a * b", "b:a + a", "a:b", "a / b", "a / x", "(a + b) / x", "x %in% a", "x:a + a:b",
  "a:b:x + a:b", "a:b:x + a:g", "x:a + z:a", "(x + a + b)^2 - a:b", "(x + z + ok)^3",
  "a + x - 1", "0 + a", "ok + x:ok", "x + strata(g)", "x:strata(g)", "x * strata(g)",
  "a:strata(g) + strata(g)", "x + x:strata(ph.ecog)", "x:strata(g, ph.ecog)", "x:strata(g, b)",
  "factor(k) * ph.ecog", "as.factor(k):x", "relevel(factor(a), ref='mid')",
  "factor(k, levels=c(3,1,2), labels=c('c','a','b'))",
  "factor(a, levels=c('mid','lo'))", "I(x>0)", "(age>60)", "I(x^2)+I(-z^2/100000)",
  "I(age%%10) + I(age%/%10) + I(2**-z)", "log(z)+log(age,2)+sqrt(z)+exp(x)+abs(x)",
  "I(a=='lo'|!ok&age<=60)", "I(a%in%c('lo','hi')) + I(k%in%1:2)", "ifelse(age>60,'old','young')",
  "ifelse(ok,z,0)", "ifelse(is.na(x),0,x)+is.na(x)", "pmin(age,60)+pmax(z,1,ph.ecog)",
  "cut(age,c(-Inf,50,65,Inf))", "cut(age,seq(30,90,by=20),right=FALSE)",
  "cut(age,c(35,60,85),include.lowest=TRUE)", "cut(age,c(0,60,100),labels=c('y','o'))",
  "interaction(g,ph.ecog)", "poly(z,3)", "poly(z,1)", "poly(z,2,raw=TRUE)", "poly(z,2)*b",
  "scale(z)+x", "scale(x)+b", "scale(z,scale=FALSE)", "scale(z,center=FALSE)", "scale(z,center=1,scale=2)",
  "ns(z,3)", "ns(z,df=1)", "ns(x,df=2)", "ns(z,knots=c(1,2),Boundary.knots=c(0.2,3))",
  "ns(z,df=3,intercept=TRUE)", "bs(z)", "bs(z,df=5)", "bs(z,knots=1,degree=1)",
  "`my dose`*b", "log(`my dose`)", "round(z,1)+floor(x)", "x+offset(log(z))",
  "band", "splines::ns(z,2)", "ordered(k)", "as.ordered(band)", "factor(k,ordered=TRUE)*g",
  "ordered(k)/x", "a:strata(g)", "x:strata(k,shortlabel=TRUE)", "z:strata(b,na.group=TRUE)",
  "z:strata(g,k,sep='/')", "interaction(g,k,drop=TRUE,sep='_')", "band*g", "addNA(b)",
  "cut(100*age,c(0,5555,9000),dig.lab=4)", "cut(age,c(0,50,70,90),ordered_result=TRUE)",
  "cut(age,seq(30,90,length=4))", "findInterval(age,c(50,65))", "qlogis(age/100)+plogis(x)"
)
# R learns these afresh from new rows, so only the fit's columns are compared.
fit_only <- c(
  "cut(age,3)", "cut(z,quantile(z),include.lowest=TRUE)", "I(age-mean(age))+I(z>median(z))",
  "as.numeric(factor(a))", "I(z/sd(z))", "relevel(factor(k), 3)",
  "factor(k,labels='e')", "factor(k,exclude=2)", "c(scale(z))+as.vector(scale(age))",
  "I(z/IQR(z))+I(age/var(age))", "unclass(factor(a))",
  "C(factor(a),contr.sum)", "C(factor(band),helmert)", "C(factor(k),poly)"
)
one <- function(rhs) {
  formula <- as.formula(paste("Surv(time, status) ~", rhs))
  fit <- suppressWarnings(coxph(formula, d, x = TRUE, iter.max = 0))
  out <- list(
    formula = rhs, names = I(colnames(fit$x)), rows = as.integer(rownames(fit$x)) - 1,
    terms = lapply(fit$assign, function(columns) I(columns - 1)), x = unname(t(fit$x))
  )
  if (grepl("[:*/]|%in% a", rhs)) { # The columns that an interaction makes redundant.
    within <- if (grepl(":strata|\\* strata", rhs)) fit$strata else rep(1, nrow(fit$x))
    solved <- qr(fit$x - apply(fit$x, 2, ave, within))
    out$aliased <- I(colnames(fit$x)[solved$pivot[-seq_len(solved$rank)]])
  }
  if (!rhs %in% fit_only) {
    terms <- delete.response(terms(fit))
    frame <- suppressWarnings(model.frame(terms, new, xlev = fit$xlevels, na.action = na.pass))
    out$new <- unname(t(model.matrix(terms, frame)[, colnames(fit$x), drop = FALSE]))
  }
  out
}
json <- function(x) jsonlite::toJSON(x, digits = I(11), na = "null", auto_unbox = TRUE)
cases <- vapply(c(formulas, fit_only), function(rhs) json(one(rhs)), "")
source <- paste0(R.version.string, ", survival ", packageVersion("survival"))
writeLines(c(
  paste0('{"source":', json(source), ","), paste0('"data":', json(as.list(d)), ","),
  paste0('"new":', json(as.list(new)), ","), '"cases":[', paste(cases, collapse = ",\n"), "]}"
), "model_matrices.json")
