"""Kernels to and from the trees that files hold, and from scikit-learn's."""

from typing import Any

import numpy as np

from .algebra import Atom, Bounds, Kernel, Product, Sum
from .radial import Matern, RationalQuadratic, SpectralKernel, SquaredExponential
from .series import CoefficientPrior, Periodic

CLASSES: dict[str, Any] = {
    cls.__name__: cls
    for cls in (
        SquaredExponential,
        Matern,
        RationalQuadratic,
        SpectralKernel,
        Periodic,
        CoefficientPrior,
    )
}


def to_plain(value: Any) -> Any:
    """A number, sequence, string or None as JSON holds it; infinity becomes "inf"."""
    if value is None or isinstance(value, str):
        return value
    if np.ndim(value):
        return [to_plain(entry) for entry in value]
    return "inf" if value == np.inf else np.asarray(value).item()


def from_plain(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(from_plain, value))
    return np.inf if isinstance(value, str) and value == "inf" else value


def kernel_to_tree(kernel: Kernel) -> dict[str, Any]:
    name = type(kernel).__name__
    if isinstance(kernel, Sum | Product):
        return {"type": name, "parts": list(map(kernel_to_tree, kernel.parts))}
    if CLASSES.get(name) is not type(kernel):
        raise ValueError(f"a {name} cannot be saved; use SpectralKernel for a kernel of your own.")
    tree = {key: to_plain(value) for key, value in kernel.get_params().items() if key != "density"}
    if isinstance(kernel, SpectralKernel):
        tree["density"] = kernel._table()
    return {"type": name, **tree}


def kernel_from_tree(tree: dict[str, Any]) -> Kernel:
    if "parts" in tree:
        operation = {"Sum": Sum, "Product": Product}[tree["type"]]
        return operation(tuple(map(kernel_from_tree, tree["parts"])))
    arguments = {key: from_plain(value) for key, value in tree.items() if key != "type"}
    return CLASSES[tree["type"]](**arguments)


def _bounds(bounds: Any) -> Bounds:
    return "fixed" if isinstance(bounds, str) else (float(np.min(bounds)), float(np.max(bounds)))


def _operands(kernel: Any, operation: str) -> list[Any]:
    if type(kernel).__name__ != operation:
        return [kernel]
    return _operands(kernel.k1, operation) + _operands(kernel.k2, operation)


def _from_product(kernel: Any) -> Kernel:
    """A product, whose ConstantKernel factors become the variance of the others."""
    operands = _operands(kernel, "Product")
    constants = [k for k in operands if type(k).__name__ == "ConstantKernel"]
    factors = [_from_factor(k) for k in operands if type(k).__name__ != "ConstantKernel"]
    product = Product.of(*factors or [_from_factor(constants[0])])
    for constant in constants:
        before = product._atoms()
        after = product._scaled(constant.constant_value)._atoms()
        bounds = _bounds(constant.constant_value_bounds)
        product = product._rebuilt(
            new if new is old or bounds == "fixed" else new._with(variance_bounds=bounds)
            for old, new in zip(before, after, strict=True)
        )
    return product


def _from_factor(kernel: Any) -> Kernel:
    name = type(kernel).__name__
    if name == "Sum":
        return Sum.of(*map(_from_product, _operands(kernel, "Sum")))
    if name not in ("RBF", "Matern", "RationalQuadratic", "ExpSineSquared"):
        raise ValueError(
            f"the kernel holds {kernel!r}, which has no counterpart here; use sums and products "
            "of RBF, Matern, RationalQuadratic and ExpSineSquared, times a ConstantKernel, plus "
            'a WhiteKernel. For an added constant or DotProduct, use trend="constant" or "linear".'
        )
    shared = {
        "length_scale": kernel.length_scale,
        "length_scale_bounds": _bounds(kernel.length_scale_bounds),
        "variance_bounds": "fixed",
    }
    atom: Atom = SquaredExponential(**shared)
    if name == "Matern":
        atom = Matern(nu=kernel.nu, **shared)
    elif name == "ExpSineSquared":
        atom = Periodic(period=kernel.periodicity, **shared)
    elif name == "RationalQuadratic":
        atom = RationalQuadratic(
            alpha=kernel.alpha, alpha_bounds=_bounds(kernel.alpha_bounds), **shared
        )
    return atom


def from_sklearn(kernel: Any, has_constant: bool) -> tuple[Kernel, float | None, Bounds]:
    """The same kernel, and the level and bounds of its WhiteKernel if it has one.

    An added ConstantKernel is left to the trend, where the trend has a constant.
    """
    terms, whites = [], []
    for operand in _operands(kernel, "Sum"):
        name = type(operand).__name__
        if name == "WhiteKernel":
            whites.append(operand)
        elif name != "ConstantKernel" or not has_constant:
            terms.append(_from_product(operand))
    if not terms:
        raise ValueError(f"the kernel {kernel!r} has no stationary part; add one such as RBF().")
    if not whites:
        return Sum.of(*terms), None, None
    noise = sum(white.noise_level for white in whites)
    return Sum.of(*terms), noise, _bounds(whites[0].noise_level_bounds)
