"""What each primitive of JAX is. One that is not listed is an unknown function of its operands."""

import enum
from typing import NamedTuple


class Trait(enum.Flag):
    # Each entry of the result follows from the same entry of each operand.
    POINTWISE = enum.auto()
    # Each entry of the result is an entry of the one operand.
    MOVE = enum.auto()
    # It costs no more than reading the result would.
    CHEAP = enum.auto()
    # It has an infinite slope at zero.
    ROOT = enum.auto()
    # It reduces along axes, to an index or a truth value.
    DECISION = enum.auto()
    # It only calls a jaxpr.
    CALL = enum.auto()
    # It has a body, and a derivative that need not be the body's.
    RULED = enum.auto()
    # Its body's results become that body's inputs.
    LOOP = enum.auto()
    # It may raise, or never end, on values that the user's code would not have given it.
    UNSAFE = enum.auto()
    # It makes a random key.
    KEY = enum.auto()


class Primitive(NamedTuple):
    traits: Trait = Trait(0)
    # Groups of operands. The result is affine in each group, while all other operands are fixed.
    factors: tuple[slice, ...] = ()


_SUM, _PRODUCT = (slice(None),), (slice(0, 1), slice(-1, None))
_FIRST, _LAST = _PRODUCT[:1], _PRODUCT[1:]

_ROWS = {
    "add sub neg stage": Primitive(Trait.POINTWISE | Trait.CHEAP, _SUM),
    "add_any real imag conj complex copy name convert_element_type": Primitive(
        Trait.POINTWISE, _SUM
    ),
    "mul": Primitive(Trait.POINTWISE | Trait.CHEAP, _PRODUCT),
    "div": Primitive(Trait.POINTWISE, _FIRST),
    "select_n": Primitive(Trait.POINTWISE, (slice(1, None),)),
    "sqrt cbrt pow": Primitive(Trait.POINTWISE | Trait.ROOT),
    """integer_pow square rsqrt one_minus_square polynomial fma fmuladd
    exp exp2 expm1 exp2m1 log log2 log1p log2p1 logistic
    sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh
    sinpi cospi tanpi asinpi acospi atanpi atan2pi
    erf erfc erf_inv lgamma digamma polygamma zeta igamma igammac igamma_grad_a
    bessel_i0e bessel_i1e regularized_incomplete_beta
    abs sign floor ceil round rem max min clamp nextafter reduce_precision stop_gradient
    eq ne lt le gt ge eq_to lt_to le_to is_finite and or xor not
    shift_left shift_right_logical shift_right_arithmetic population_count clz mulhi
    bitcast_convert_type""": Primitive(Trait.POINTWISE),
    "broadcast_in_dim reshape": Primitive(Trait.MOVE | Trait.CHEAP, _SUM),
    "squeeze transpose rev slice": Primitive(Trait.MOVE, _SUM),
    """reduce_sum reduce_window_sum cumsum fft tile pad concatenate stack unstack split
    optimization_barrier sharding_constraint device_put reshard pvary""": Primitive(factors=_SUM),
    # Any operands between the first and the last are the indices of a sparse matrix.
    """dot_general conv_general_dilated bcoo_dot_general bcsr_dot_general
    coo_matvec coo_matmat csr_matvec csr_matmat""": Primitive(factors=_PRODUCT),
    "gather dynamic_slice": Primitive(factors=_FIRST),
    "dynamic_update_slice": Primitive(factors=(slice(0, 2),)),
    "scatter scatter-add scatter-sub": Primitive(factors=(slice(0, 3, 2),)),
    "triangular_solve tridiagonal_solve": Primitive(factors=_LAST),
    "argmax argmin reduce_and reduce_or": Primitive(Trait.DECISION),
    "jit closed_call eval_jaxpr remat2": Primitive(Trait.CALL),
    "custom_jvp_call custom_vjp_call call_hi_primitive": Primitive(Trait.RULED),
    "scan": Primitive(Trait.LOOP),
    "while": Primitive(Trait.LOOP | Trait.UNSAFE),
    "pure_callback ffi_call": Primitive(Trait.UNSAFE),
    "random_seed random_fold_in random_wrap": Primitive(Trait.KEY),
}
_TABLE = {name: primitive for names, primitive in _ROWS.items() for name in names.split()}


def look_up(name: str, params: dict, inexact: bool) -> Primitive:
    """What an operation is, given its parameters and whether its result is a float."""
    primitive = _TABLE.get(name, Primitive())
    if name == "custom_linear_solve":
        return Primitive(factors=(slice(sum(params["const_lengths"]), None),))
    # To an integer, these round, or wrap around as a hash does.
    if name in ("div", "convert_element_type", "mul") and not inexact:
        return primitive._replace(factors=())
    return primitive
