"""Writes results without solving anything, and checks them against CF."""

import netCDF4
import numpy as np
import pytest

from torchffbs.files.output.results import VariableResults
from torchffbs.files.output.writing import write_results


def result_file(field, folder):
    values = np.nan_to_num(field.values)
    results = VariableResults(field.results, {"mean": values, "sd": values})
    write_results(folder / "posterior.nc", [results], [[values[None]]], 1, {})
    return folder / "posterior.nc"


def cf_errors(path):
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    suite.load_all_available_checkers()
    with netCDF4.Dataset(path) as file:
        results, _ = suite.run_all(file, ["cf:1.11"], skip_checks=[])["cf:1.11"]
    return [
        text for result in results if result.weight == 3 and result.value[0] < result.value[1] for text in result.msgs
    ]
