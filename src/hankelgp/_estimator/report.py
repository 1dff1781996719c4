"""A fit or a summary in plain values, for people and for JSON."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._bases.basis import Basis
from .._kernels.algebra import Atom, components, unbind_kernel
from .._kernels.convert import to_plain
from .._kernels.radial import Radial
from .._summary.labels import Labels
from .._summary.summary import Summary

if TYPE_CHECKING:
    from .._inference.job import Fit


def _axes(basis: Basis) -> list[list[dict[str, Any]]]:
    def highest(axis: Any) -> float:
        spectrum = axis.spectrum()
        return float(spectrum[0].max()) if spectrum else 0.0

    return [
        [
            {
                "column": axis.column,
                "family": axis.family._name(),
                "bounds": [axis.lower, axis.upper],
                "size": axis.size,
                "shortest_wavelength": 2 * np.pi / highest(axis) if highest(axis) else None,
            }
            for axis in term
        ]
        for term in basis._terms
    ]


def describe_summary(summary: Summary, labels: Labels) -> dict[str, Any]:
    tally = summary._tally
    return {
        "kind": "summary",
        "n_rows": summary.n_rows,
        "columns": labels.names_for(len(tally.low)),
        "time_columns": list(labels.times),
        "targets": list(labels.targets),
        "has_errors": summary._has_errors,
        "projection": labels.projection and labels.projection.to_dict(),
        "crs": labels.crs,
        "total_weight": tally.count,
        "extent": np.transpose([tally.low, tally.high]).tolist() if tally.count else None,
        "trend": summary._columns.trend,
        "n_functions": summary.basis.n_functions,
        "basis": _axes(summary.basis),
    }


def _hyperparameters(fit: "Fit") -> list[dict[str, Any]]:
    point, errors = fit.posterior.point, {tuple(key): error for *key, error in fit.errors}

    def entry(
        atom: int | None, name: str, position: int | None, value: float, columns: Any
    ) -> dict[str, Any]:
        error = errors.get((atom, name, position))
        return {
            "term": atom,
            "name": name,
            "columns": list(columns),
            "value": to_plain(value),
            "standard_error": None if error is None else float(value * error),
        }

    entries = []
    for a, atom in enumerate(point.kernel._atoms()):
        for name in atom._learnable:
            value = getattr(atom, name)
            if name == "nu" and (a, name, None) not in errors:
                continue
            # `columns` are those whose unit the value has.
            columns = atom._columns if name == "length_scale" and isinstance(atom, Radial) else ()
            if np.ndim(value):
                entries += [
                    entry(a, name, i, v, columns[i : i + 1] if len(value) > 1 else columns)
                    for i, v in enumerate(value)
                ]
            else:
                entries.append(entry(a, name, None, value, columns))
    return [*entries, entry(None, "noise_variance", None, point.noise, ())]


def _form(atom: Atom) -> str:
    shape = [
        f"{name}={getattr(atom, name):.8g}" for name in ("nu", "period") if hasattr(atom, name)
    ]
    return type(atom).__name__ + (f"({shape[0]})" if shape else "")


def trend_in_user_units(fit: "Fit") -> tuple[Any, Any]:
    solution = fit.posterior.solution
    return fit.posterior.system.trend.in_user_units(solution.coefficients, solution.trend_root)


def describe_fit(fit: "Fit", labels: Labels) -> dict[str, Any]:
    posterior = fit.posterior
    trend, kernel = posterior.system.trend, posterior.point.kernel
    columns = [None, *trend.stored.regressors]
    coefficients = [
        {
            "output": index // len(trend.lines),
            "column": columns[trend.lines[index % len(trend.lines)]],
            "value": float(value),
            "standard_error": None if np.isnan(error) else float(error),
        }
        for index, (value, error) in enumerate(zip(*trend_in_user_units(fit), strict=True))
    ]
    iterative = posterior.method == "iterative"
    return describe_summary(posterior.system.summary, labels) | {
        "kind": "model",
        "trend": trend.columns.trend,
        "trend_coefficients": coefficients,
        "kernel": repr(unbind_kernel(kernel, trend.columns.inputs)),
        "kernel_terms": [
            {"type": type(a).__name__, "columns": list(a._columns)} for a in kernel._atoms()
        ],
        "kernel_form": " + ".join(
            " * ".join(_form(atom) for atom in atoms) for atoms in components(kernel)
        ),
        "additive_by_default": fit.kernel_was_chosen and len(posterior.system.terms) > 4,
        "kernel_was_chosen": fit.kernel_was_chosen,
        "hyperparameters": _hyperparameters(fit),
        "log_marginal_likelihood": posterior.log_likelihood[0],
        "log_marginal_likelihood_error": posterior.log_likelihood[1],
        "n_iter": fit.n_steps,
        "solver": posterior.method,
        "automatic_basis": posterior.automatic,
        "n_functions_in_use": int(np.count_nonzero(posterior.variances)),
        "basis_error": fit.basis_error,
        "margin_share": fit.margin_share,
        "std_error": posterior.complete()[0].std_error if iterative else 0.0,
        "seconds": dict(fit.seconds),
        "warnings": list(fit.warnings),
    }
