"""What the examples share: their options, tables and figures."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd


class Example:
    """`--data` is the folder of tables (docs/results.md lists them), and `--quick` a run too short to trust."""

    def __init__(self, file, description, needs_data=False):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--data", type=Path, required=needs_data, help="the folder of data sets")
        parser.add_argument("--out", type=Path, default=Path("figures"), help="where the figure goes")
        parser.add_argument("--quick", action="store_true", help="a few seconds, only to see that it runs")
        options = parser.parse_args()
        self.name, self.data, self.out, self.quick = Path(file).stem, options.data, options.out, options.quick

    def read(self, name):
        return pd.read_csv(self.data / name)

    def size(self, full, quick):
        return quick if self.quick else full

    def sampling(self, **full):
        """Options for `tmb.sample`."""
        return {"seed": 0, "progress": False} | self.size(
            full, {"chains": 2, "warmup": 5, "draws": 8, "thin": 1}
        )

    def panels(self, columns, rows=1, height=3.4, width=4.2, **options):
        self.figure, axes = plt.subplots(
            rows, columns, figsize=(width * columns, height * rows), layout="constrained", **options
        )
        return axes

    def save(self):
        self.out.mkdir(parents=True, exist_ok=True)
        self.figure.savefig(self.out / f"{self.name}.png", dpi=85)
        print(f"Saved {self.out / self.name}.png")


def show(rows):
    table = pd.DataFrame(rows)
    print(table.round(3).to_string(index=False))
    return table


def health(posterior):
    diagnosis = posterior.diagnose()
    return {"r_hat": diagnosis.rhat, "ess": round(diagnosis.ess)}
