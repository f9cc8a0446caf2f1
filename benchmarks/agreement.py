"""Simulation studies of method comparison, printed as the tables of docs/method-accuracy.md.

python benchmarks/agreement.py size limits lines repeatability warnings speed --samples 1000
"""

import argparse
import time
import tracemalloc
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import coxnb
from coxnb.common.errors import collect_warnings

MEAN, SD = 20.0, 3.0  # of the true values, unless they are skewed
Z = ndtri(0.975)


@dataclass(frozen=True)
class Design:
    """A study whose methods A, B, ... read `beta * truth + error`."""

    subjects: int = 50
    sigma: tuple = (1.0, 1.0)
    beta: tuple | float = 1.0
    replicates: int = 1
    interaction: float = 0.0
    occasion: float = 0.0
    cv: float = 0.0
    lost: float = 0.0  # the share of readings that are missing
    skewed: bool = False  # log-normal true values, with a log standard deviation of 1
    decimals: int = 15
    separate: bool = False
    scale: str = "linear"

    def draw(self, rng):
        """A wide table, and the true value behind each of its rows."""
        n, methods = self.subjects, len(self.sigma)
        mu = MEAN * rng.lognormal(0, 1, n) if self.skewed else rng.normal(MEAN, SD, n)
        owner = np.arange(n).repeat(self.replicates)
        truth = mu[owner] + rng.normal(0, self.occasion, len(owner))
        lasting = rng.normal(0, self.interaction, (n, methods))[owner]
        y = np.multiply(self.beta, truth[:, None] + lasting)
        y += rng.normal(0, np.hypot(self.sigma, self.cv * y))
        y[rng.random(y.shape) < self.lost] = np.nan
        table = pd.DataFrame(y.round(self.decimals), columns=list("ABCDE")[:methods])
        return table.assign(id=owner, turn=np.tile(np.arange(self.replicates), n)), truth

    def fit(self, table):
        """The analysis that suits the design."""
        options = {"subject": "id", "methods": list(table)[:-2], "scale": self.scale}
        if self.replicates > 1:
            options |= {"replicate": "turn", "linked": True if self.occasion else None}
        variances = "separate" if self.separate else None
        return coxnb.compare_methods(table, variances=variances, **options)


def run(design, question, samples):
    """The mean answer of `question(fit, table, truth)` over many studies, in percent."""
    rng, answers = np.random.default_rng(1), []
    for _ in range(samples):
        table, truth = design.draw(rng)
        with collect_warnings():
            answers.append(question(design.fit(table), table, truth))
    return 100 * pd.DataFrame(answers).mean()


def covers(ends, truth):
    return bool(ends["lower"] <= truth <= ends["upper"])


# The mean of the two error variances is SD² / 19, which is a reliability of 0.95.
UNEQUAL = tuple(np.sqrt(np.array([0.4, 1.6]) * SD**2 / 19))
DUPLICATES = Design(sigma=UNEQUAL, replicates=2)
LINKED = replace(DUPLICATES, replicates=3, occasion=1.0, interaction=0.5, lost=0.2)
THREE = Design(sigma=(*UNEQUAL, 1.2), separate=True, lost=0.1)


def size(samples):
    """How often a true constant difference is rejected at the 5% level."""

    def question(fit, table, _):
        first = table[table["turn"] == 0].drop(columns="turn")
        return {
            "Likelihood ratio": fit.constant_difference_test().pvalue < 0.05,
            "Mandel, first readings": coxnb.mandel_test(first, subject="id").pvalue < 0.05,
        }

    designs = {
        "100 subjects, duplicates": replace(DUPLICATES, subjects=100),
        "15 subjects, duplicates": replace(DUPLICATES, subjects=15),
        "50 subjects, linked triplicates, gaps": LINKED,
        "50 subjects, duplicates, skewed": replace(DUPLICATES, skewed=True, interaction=0.5),
        "50 subjects, three methods, gaps": THREE,
    }
    return {name: run(design, question, samples) for name, design in designs.items()}


def limits(samples):
    """The coverage of the intervals for limits of agreement, and the share that the limits hold."""

    def constant(design, **options):
        sd = np.sqrt(2 * design.interaction**2 + design.sigma[0] ** 2 + design.sigma[1] ** 2)
        shown = np.exp if design.scale == "log" else float
        if design.cv:
            sd = np.sqrt(2) * design.cv * (100 if options else 1)

        def question(fit, *_):
            found = fit.bland_altman("A", "B", **options)
            ends, reach = found.confint(), Z * found.sd
            bias = np.log(found.bias) if design.scale == "log" else found.bias
            return {
                "Bias": covers(ends.loc["bias"], shown(0)),
                "Upper limit": covers(ends.loc["upper"], shown(Z * sd)),
                "Differences held": ndtr((bias + reach) / sd) - ndtr((bias - reach) / sd),
                "Wrongly acceptable": bool(found.verdict([shown(-9 * sd), shown(Z * sd)])),
            }

        return run(design, question, samples)

    def widening(design, at):
        sd = np.sqrt(2) * np.hypot(design.sigma[0], design.cv * at)

        def question(fit, *_):
            ends = fit.widening_limits("A", "B").summary(at).loc[at]
            low, high = ends.loc[["lower", "upper"], "estimate"]
            return {
                "Bias": covers(ends.loc["bias"], 0),
                "Upper limit": covers(ends.loc["upper"], Z * sd),
                "Differences held": ndtr(high / sd) - ndtr(low / sd),
                "Wrongly acceptable": ends.loc["upper", "upper"] <= Z * sd,
            }

        return run(design, question, samples)

    proportional = Design(sigma=(0, 0), cv=0.05, skewed=True)
    both = replace(proportional, subjects=100, sigma=(0.5, 0.5))
    return {
        "15 subjects, duplicates": constant(replace(DUPLICATES, subjects=15)),
        "50 subjects, linked triplicates, gaps": constant(LINKED),
        "50 subjects, log scale": constant(replace(proportional, scale="log")),
        "50 subjects, duplicates, percent": constant(
            replace(proportional, replicates=2), percent=True
        ),
        "100 subjects, widening, at the 10th centile": widening(both, 5.5),
        "100 subjects, widening, at the 90th centile": widening(both, 72.0),
        "50 subjects, duplicates, widening, at the median": widening(
            replace(both, subjects=50, replicates=2), 20.0
        ),
    }


def lines(samples):
    """The coverage of each line's intervals, and of prediction limits."""

    def study(design, fitters):
        def question(fit, *_):
            found = {}
            for name, fitter in fitters.items():
                line = fitter(fit)
                ends, bias = line.confint(), line.bias([MEAN, high])
                found[name, "Intercept"] = covers(ends.loc["intercept"], np.log(1.1) * log)
                found[name, "Slope"] = covers(ends.loc["slope"], 1.0 if log else 1.1)
                found[name, "Bias, median"] = covers(bias.iloc[0], 0.1 * MEAN)
                found[name, "Bias, 90th centile"] = covers(bias.iloc[1], 0.1 * high)
            return found

        high, log = 72.0 if design.skewed else MEAN + 1.28 * SD, design.scale == "log"
        design = replace(design, beta=(1.1, 1, 0.9)[: len(design.sigma)])
        rates = pd.Series(run(design, question, samples).to_dict())
        return {name: rates[name] for name in fitters}

    def conversion(fit):
        return fit.conversion("A", "B")

    def deming(**options):
        return lambda fit: fit.deming("A", "B", **options)

    def ranks(fit):
        return fit.passing_bablok("A", "B")

    proportional = Design(sigma=(0, 0), cv=0.05, skewed=True)
    return (
        study(
            Design(sigma=(0.7, 0.7), decimals=1),
            {
                "Conversion, one variance": conversion,
                "Carstensen's conversion": lambda fit: fit.carstensen("A", "B").conversion(),
                "Deming, ratio given": deming(ratio=1),
                "Passing-Bablok": ranks,
            },
        )
        | study(
            replace(DUPLICATES, subjects=20),
            {
                "Conversion, 20 subjects, duplicates": conversion,
                "Deming, 20 subjects, ratio from duplicates": deming(),
            },
        )
        | study(LINKED, {"Conversion, linked triplicates, gaps": conversion})
        | study(THREE, {"Conversion, three methods, gaps": conversion})
        | study(
            proportional,
            {
                "Weighted Deming, proportional errors": deming(ratio=1.21, weighted=True),
                "Passing-Bablok, proportional errors": ranks,
                "Plain Deming, proportional errors (warned)": deming(ratio=1.21),
            },
        )
        | study(replace(proportional, scale="log"), {"Conversion, log scale": conversion})
    )


def repeatability(samples):
    """The coverage of the other intervals. Profiles are slow, so this takes half the samples."""

    def study(design):
        common = SD**2 + design.occasion**2
        concordance = common / (common + design.interaction**2 + np.mean(np.square(design.sigma)))
        rng = np.random.default_rng(2)

        def question(fit, *_):
            errors = fit.repeatability()
            new = replace(design, subjects=200, replicates=1, lost=0).draw(rng)[0]
            ends = fit.predict("A", new[["B"]], estimation_error=True)
            return {
                "Error of A": covers(errors.loc["A"], design.sigma[0]),
                "Error of B": covers(errors.loc["B"], design.sigma[1]),
                "Concordance": covers(fit.concordance("A", "B").confint().iloc[0], concordance),
                "Prediction": new["A"].between(ends["lower"], ends["upper"]).mean(),
            }

        return run(design, question, samples // 2)

    return {
        "20 subjects, duplicates": study(replace(DUPLICATES, subjects=20)),
        "50 subjects, linked triplicates, gaps": study(LINKED),
    }


SIGNS = {
    "Spread": "The spread",
    "Outlier": "lie far from",
    "Precision": "not equally precise",
    "Units": "different units",
    "Linked": "rise and fall",
}


def warnings(samples):
    """How often each warning is given: first where the model holds, and then where it does not."""

    def study(design):
        rng, rows = np.random.default_rng(1), []
        for _ in range(samples):
            with collect_warnings() as caught:
                design.fit(design.draw(rng)[0])
            said = " ".join(map(str, caught))
            rows.append({name: sign in said for name, sign in SIGNS.items()} | {"Any": bool(said)})
        return 100 * pd.DataFrame(rows).mean()

    proportional = Design(subjects=100, sigma=(0, 0), cv=0.05, skewed=True)
    designs = {
        "15 subjects": Design(subjects=15),
        "100 subjects, rounded to whole numbers": Design(subjects=100, decimals=0),
        "100 subjects, skewed": Design(subjects=100, skewed=True),
        "100 subjects, log scale": replace(proportional, scale="log"),
        "30 subjects, four methods": Design(subjects=30, sigma=(1,) * 4, beta=(1.3, 1.1, 0.9, 0.7)),
        "50 subjects, triplicates, gaps": replace(LINKED, occasion=0),
        "Fault: 100 subjects, proportional errors": proportional,
        "Fault: 30 subjects, proportional errors": replace(proportional, subjects=30),
        "Fault: 50 subjects, error sd 0.5, 0.5 and 1": Design(sigma=(0.5, 0.5, 1)),
    }
    return {name: study(design) for name, design in designs.items()}


def speed(_):
    """CPU seconds, and the peak of memory in MiB."""

    def measure(task):
        start = time.process_time()
        task()
        seconds = time.process_time() - start
        tracemalloc.start()
        task()
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        return pd.Series({"Seconds": seconds, "MiB": peak})

    def analysis(design):
        table = design.draw(rng)[0]
        return measure(lambda: str(design.fit(table).bland_altman("A", "B")))

    def ranks(decimals):
        design = Design(subjects=20_000, decimals=decimals)
        fit = design.fit(design.draw(rng)[0])
        return measure(lambda: str(fit.passing_bablok("A", "B")))

    rng = np.random.default_rng(1)
    with collect_warnings():
        analysis(LINKED)  # pays for the imports
        return {
            "Fit and limits, 10,000 subjects": analysis(replace(LINKED, subjects=10_000)),
            "Fit and limits, 100,000 subjects": analysis(replace(LINKED, subjects=100_000)),
            "Passing-Bablok, 20,000 subjects": ranks(15),
            "Passing-Bablok, 20,000 subjects, one decimal": ranks(1),
        }


STUDIES = {study.__name__: study for study in (size, limits, lines, repeatability, warnings, speed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--samples", type=int, default=1000)
    arguments = parser.parse_args()
    for name in arguments.studies:
        start = time.process_time()
        table = pd.DataFrame(STUDIES[name](arguments.samples)).T
        print(f"\n{name}, in {time.process_time() - start:.0f} CPU seconds\n")
        print(f"| Study | {' | '.join(table.columns)} |\n|---|{'--:|' * table.shape[1]}")
        for label, row in table.iterrows():
            print(f"| {label} | {' | '.join(f'{value:.1f}' for value in row)} |", flush=True)
