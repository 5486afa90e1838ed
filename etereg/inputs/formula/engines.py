"""The two formula engines behind one small interface. Each is imported on first use.

All that relies on their internals is here.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import EteError

Term = tuple[str, ...]  # the factors of one term, as Python expressions
Data = dict[str, Any]  # a Series, a frame or a matrix for each alias
Step = tuple[str, int]  # an operator and its number of operands, or an operand and 0


class Engine(Protocol):
    def namespace(self) -> Mapping[str, Any]:
        """The functions that the engine offers inside a formula."""

    def steps(self, text: str) -> list[Step]:
        """The formula algebra in postfix order, with nothing expanded."""

    def parse(self, text: str) -> list[Term]:
        """Expand the formula algebra. The intercept is left out."""

    def learn(self, text: str, data: Data, context: dict[str, Any]) -> tuple[Any, Array]:
        """The fitted transforms, which have ``column_names``, and the design matrix."""

    def apply(self, spec: Any, data: Data, context: dict[str, Any]) -> Array:
        """The design matrix of new rows under the fitted transforms."""


class Formulaic:
    def namespace(self) -> Mapping[str, Any]:
        from formulaic.transforms import TRANSFORMS

        return TRANSFORMS

    def steps(self, text: str) -> list[Step]:
        from formulaic.parser import DefaultFormulaParser

        root = DefaultFormulaParser().get_ast(text)
        return _postfix(root, lambda n: n.operator.symbol if hasattr(n, "args") else n.token)

    def parse(self, text: str) -> list[Term]:
        from formulaic.parser import DefaultFormulaParser

        # The parser, unlike Formula, keeps the terms in the order in which they were written.
        parsed: Any = DefaultFormulaParser().get_terms(text).root
        terms = [
            tuple(f.expr for f in term.factors if f.eval_method.value != "literal")
            for term in parsed
        ]
        return [term for term in terms if term]

    def learn(self, text: str, data: Data, context: dict[str, Any]) -> tuple[Any, Array]:
        from formulaic import model_matrix

        frame, matrices = _frame_and_matrices(data)
        matrix = model_matrix(
            text, frame, context=context | matrices, na_action="ignore", output="numpy"
        )
        return matrix.model_spec, np.asarray(matrix, dtype=float)

    def apply(self, spec: Any, data: Data, context: dict[str, Any]) -> Array:
        frame, matrices = _frame_and_matrices(data)
        return np.asarray(spec.get_model_matrix(frame, context=context | matrices), dtype=float)


class Patsy:
    def namespace(self) -> Mapping[str, Any]:
        from patsy import builtins

        return {"np": np} | {name: getattr(builtins, name) for name in builtins.__all__}

    def steps(self, text: str) -> list[Step]:
        from patsy.parse_formula import parse_formula

        return _postfix(parse_formula(text), lambda n: n.type if n.args else n.token.extra)

    def parse(self, text: str) -> list[Term]:
        from patsy import ModelDesc

        with _within_patsys_depth():
            terms = ModelDesc.from_formula(text).rhs_termlist
        return [tuple(factor.code for factor in term.factors) for term in terms if term.factors]

    def learn(self, text: str, data: Data, context: dict[str, Any]) -> tuple[Any, Array]:
        from patsy import EvalEnvironment, NAAction, dmatrix

        environment = EvalEnvironment([context, {"np": np}])
        with _within_patsys_depth():
            matrix = dmatrix(text, data, environment, NAAction(NA_types=[]))
        return matrix.design_info, np.asarray(matrix)

    def apply(self, spec: Any, data: Data, context: dict[str, Any]) -> Array:
        from patsy import NAAction, build_design_matrices

        return np.asarray(build_design_matrices([spec], data, NAAction(NA_types=[]))[0])


ENGINES: dict[str, Engine] = {"formulaic": Formulaic(), "patsy": Patsy()}


class Node(NamedTuple):
    """An operator of the formula algebra with its operands, or else a name or a number."""

    sign: str
    token: str
    args: tuple["Node", ...]


def algebra_tree(text: str) -> Node | None:
    """None if formulaic cannot parse it. The engine in use may know that syntax."""
    from formulaic.errors import FormulaParsingError
    from formulaic.parser import DefaultFormulaParser

    try:
        root = DefaultFormulaParser(include_intercept=False).get_ast(text)
    except FormulaParsingError:
        return None
    built: list[Node] = []
    for node, count in _postfix(root, lambda node: node) if root else ():
        args = tuple(built.pop() for _ in range(count))[::-1]
        sign = node.operator.symbol if hasattr(node, "operator") else ""
        built.append(Node(sign, "" if sign else node.token, args))
    return built[0] if built else None


def unlisted_levels(warning: Warning) -> str:
    """formulaic only warns when it codes a level that is not listed as the reference."""
    text = str(warning)
    return text.partition(" They are being")[0] if "categories outside of" in text else ""


def learned_state(spec: Any) -> Any:
    """What the transforms have kept of the rows, such as a spline's knots. patsy's are not kept."""
    return None if spec is None else spec.transform_state


def learned_bounds(state: Any) -> list[str]:
    """The calls in a `learned_state` that took both their bounds from the rows, as splines do."""
    calls = (call for call, kept in (state or {}).items() if "knots" in kept)
    return [call for call in calls if "_bound" not in call]


def is_stateful(function: Any) -> bool:
    """Whether a function learns from the fitted rows, as ``center`` and ``bs`` do."""
    return _is_formulaic_transform(function) or hasattr(function, "__patsy_stateful_transform__")


def with_state(function: Any, state: dict[str, Any]) -> Callable[..., Any]:
    """A stateful transform that fills ``state`` if it is empty, and otherwise reuses it."""

    def transform(*args: Any, **kwargs: Any) -> Any:
        if _is_formulaic_transform(function):
            return function(*args, _state=state, **kwargs)
        if not state:
            learned = function.__patsy_stateful_transform__()
            learned.memorize_chunk(*args, **kwargs)
            learned.memorize_finish()
            state["transform"] = _Storable(learned)
        return state["transform"].learned.transform(*args, **kwargs)

    return transform


class _Storable:
    """A transform of patsy's, which refuses to be pickled itself."""

    def __init__(self, learned: Any) -> None:
        self.learned = learned

    def __getstate__(self) -> tuple[type, dict[str, Any]]:
        return type(self.learned), vars(self.learned)

    def __setstate__(self, state: tuple[type, dict[str, Any]]) -> None:
        self.learned = state[0]()
        vars(self.learned).update(state[1])


def unwrapped(value: Any) -> Any:
    """The values inside what a transform returns. formulaic gives a spline as a dict."""
    if hasattr(value, "__formulaic_metadata__"):
        value = value.__wrapped__
    if isinstance(value, dict) and value and all(np.ndim(v) == 1 for v in value.values()):
        return pd.DataFrame({name: np.asarray(column) for name, column in value.items()})
    return value


def is_coded_factor(value: Any) -> bool:
    """Whether a value carries an engine's own instructions for coding it, as that of C() does."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    if metadata is not None:
        return bool(metadata.kind.value == "categorical")
    return type(value).__module__ == "patsy.categorical"


def _postfix(root: Any, symbol: Callable[[Any], Any]) -> list[tuple[Any, int]]:
    """Without recursion, since a long sum is a deep tree."""
    steps, waiting = [], [root]
    while waiting:
        node = waiting.pop()
        operands = getattr(node, "args", ())
        steps.append((symbol(node), len(operands)))
        waiting += operands
    return steps[::-1]


@contextmanager
def _within_patsys_depth() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise EteError(
            "The covariates pass patsy's limit of about 450 terms in a formula with interactions "
            "or transforms. Use engine='formulaic'."
        ) from None


def _is_formulaic_transform(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False) is True


def _frame_and_matrices(data: Data) -> tuple[pd.DataFrame, Data]:
    vectors = {alias: values for alias, values in data.items() if values.ndim == 1}
    rows = pd.RangeIndex(len(next(iter(data.values()))))
    matrices = {alias: values for alias, values in data.items() if alias not in vectors}
    return pd.DataFrame(vectors, index=rows), matrices
