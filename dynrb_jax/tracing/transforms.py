"""Find the Fourier transforms that add only a constant linear term to a function of the state."""

from .graph import Graph, Value


def linear_transforms(graph: Graph) -> list[Value]:
    """Those that are linear in the fields, and in which all results are affine.

    Neither the way to one nor the way from it has a factor that depends on the state or the time.
    """
    linear = {x for x in graph.inputs if x.from_state}
    for value in graph.values:
        if (terms := _terms(value)) and all(x in linear or _is_zero(x) for x in terms):
            linear.add(value)
    used_otherwise = set(graph.effects)
    for value in reversed(graph.values):
        if value in used_otherwise or not _terms(value):
            used_otherwise.update(value.inputs)
    return [x for x in sorted(linear - used_otherwise) if x.name == "fft"]


def _terms(value: Value) -> list[Value]:
    """The inputs that hold the state, if the value is linear in them with constant factors."""
    if value.name == "result":
        return list(value.inputs)
    groups = [value.inputs[group] for group in value.factors]
    groups.sort(key=lambda group: any(x.from_state for x in group))
    factors = [*value.nonlinear_inputs, *(x for group in groups[:-1] for x in group)]
    constant = not any(x.from_state or x.from_time for x in factors)
    return list(groups[-1]) if groups and value.from_state and constant else []


def _is_zero(value: Value) -> bool:
    return value.name == "literal" and not value.data.any()
