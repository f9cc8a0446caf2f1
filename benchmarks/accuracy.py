"""How far each reference fit is from the dense calculation, beside R's coxme with its defaults."""

import json
import warnings
from pathlib import Path

import numpy as np
from measure import markdown

import coxnb

REFERENCE = Path(__file__).resolve().parents[1] / "tests/reference/coxme.json"

if __name__ == "__main__":
    warnings.simplefilter("ignore", coxnb.ApproximationWarning)
    rows = []
    for name, model in json.loads(REFERENCE.read_text())["models"].items():
        data, exact = coxnb.datasets.load(model["data"]), model["exact"]
        if name == "retinopathy":  # the reference has its levels in A-Z order
            data["type"] = data["type"].astype(str)
        fit = coxnb.coxme(model["formula"], data, ties=model["ties"], weights=model.get("weights"))
        best = exact["loglik"]["integrated"]
        rows.append(
            {
                "Model": name,
                "Dense maximum": f"{best:.4f}",
                "coxnb minus that": f"{fit.loglik.integrated - best:.0e}",
                "coxme minus that": f"{model['coxme_default']['loglik']['integrated'] - best:z.4f}",
                "Coefficients": f"{(np.abs(fit.coef - exact['coef']) / exact['se']).max():.0e}",
                "Standard errors": f"{np.abs(fit.se / exact['se'] - 1).max():.0e}",
            }
        )
    print(markdown(rows))
