"""Functions of `jax.numpy`, `jax.nn`, `jax.scipy.special` and `lax`, from which to build energies.

Each takes a vector with entries in (−1, 1), and a parameter g in (½, 1½).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax, nn
from jax.experimental import sparse
from jax.scipy import special

# More than can be computed in full for each sample.
SIZE = 66
X = np.linspace(-1, 1, SIZE)
KNOTS = np.linspace(-1.1, 1.1, 7)
MATRIX = np.eye(SIZE) + np.eye(SIZE, k=1) / 3
SPARSE = sparse.BCOO.fromdense(MATRIX)


@jax.custom_vjp
def steep_exp(x):
    """Its rule is not its derivative, so that the loss of the rule shows."""
    return jnp.exp(x)


steep_exp.defvjp(lambda x: (steep_exp(x),) * 2, lambda y, change: (2 * y * change,))


@jax.custom_jvp
def bisected(c):
    """The root of x³ + x = c. Only its rule has a slope."""

    def halve(i, x):
        return x - jnp.sign(x**3 + x - c) * 0.5**i

    return lax.fori_loop(0, 52, halve, jnp.zeros_like(c))


bisected.defjvps(lambda change, x, c: change / (3 * x**2 + 1))


def on_host(function, x):
    return jax.pure_callback(function, jax.typeof(x), x, vmap_method="expand_dims")


@jax.custom_jvp
def bessel(x):
    return on_host(scipy.special.j0, x)


bessel.defjvps(lambda change, _, x: -on_host(scipy.special.j1, x) * change)


def through_a_cell(x):
    cell = jax.new_ref(jnp.zeros_like(x))
    cell[...] = x
    return cell[...]


def _of(module, names, shift=0):
    return {x: lambda q, g, x=x: getattr(module, x)(q + shift) for x in names.split()}


POINTWISE = {
    **_of(jnp, "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arctanh exp exp2 expm1"),
    **_of(jnp, "log1p abs square sinc i0 sign floor rint deg2rad nan_to_num"),
    **_of(jnp, "sqrt cbrt log log2 log10 reciprocal arccosh", 2),
    **_of(nn, "relu relu6 softplus sigmoid silu gelu elu selu celu mish leaky_relu log_sigmoid"),
    **_of(nn, "hard_tanh hard_swish soft_sign squareplus sparse_plus"),
    **_of(special, "erf erfc erfinv ndtr log_ndtr expit i0e i1 i1e"),
    **_of(special, "gammaln digamma gamma entr", 2),
    "logit": lambda q, g: special.logit((q + 2) / 4),
    "ndtri": lambda q, g: special.ndtri((q + 2) / 4),
    "xlogy": lambda q, g: special.xlogy(g, q + 2) + special.xlog1py(q, g),
    "polygamma": lambda q, g: special.polygamma(1, q + 2),
    "powers": lambda q, g: q**2.0 + (q + 2) ** g + g**q + (q + 2) ** -2,
    "pairs": lambda q, g: jnp.hypot(q, g) + jnp.arctan2(q, g) + jnp.logaddexp(q, g),
    "limits": lambda q, g: jnp.clip(q, -0.3, g / 4) * jnp.maximum(q, X) + jnp.mod(q, g),
    "where": lambda q, g: jnp.where(q > 0, g * q**2, jnp.where(X > 0, q, 1)),
    "select": lambda q, g: jnp.select([q < -0.2, q < g / 4], [q**2, jnp.sin(q)], g * q),
    "piecewise": lambda q, g: jnp.piecewise(q, [q < 0, q > 0.3], [jnp.sin, jnp.cos, 0.5]),
    "polyval": lambda q, g: jnp.polyval(KNOTS, q) + jnp.polyval(g * KNOTS[:3], q),
    "interp": lambda q, g: jnp.interp(q, KNOTS, np.cos(3 * KNOTS)),
    "own table": lambda q, g: jnp.interp(q, KNOTS, jnp.cos(g * KNOTS)),
    "long table": lambda q, g: X * jnp.interp(q, X, jnp.exp(X)),
    "digitize": lambda q, g: q * jnp.asarray(KNOTS)[jnp.digitize(q, KNOTS)],
    "loop": lambda q, g: lax.fori_loop(0, 3, lambda i, x: jnp.sin(x + i * g), q),
    "cond": lambda q, g: lax.cond(g > 1, lambda: jnp.sqrt(g - 1) * jnp.cos(q), lambda: q / g),
    "switch": lambda q, g: lax.switch((q.sum() > 0) + 1, [jnp.log, jnp.sin, nn.relu], q),
    "checkpoint": lambda q, g: jax.checkpoint(lambda x: nn.softplus(g * x))(q),
    "custom_vjp": lambda q, g: steep_exp(g * q),
    "stopped": lambda q, g: q * lax.stop_gradient(q),
    "moduli": lambda q, g: (abs(q + 1j * X) / g) ** 2 + g * abs(q) * abs(q) + abs(q)[::-1] ** 4,
    "complex": lambda q, g: jnp.angle(jnp.exp(1j * q) + 2) + abs(jnp.tanh(q + 1j * g)) ** 3,
    "own divisor": lambda q, g: (lambda r: (q * r / r) ** 2)(abs(q + 2j)),
    "norm": lambda q, g: q * jnp.linalg.norm(q) ** 2 / SIZE + jnp.std(q),
}
LINEAR = {
    "roll": lambda q, g: jnp.roll(q, 1) - jnp.flip(q),
    "fft": lambda q, g: jnp.fft.irfft(jnp.fft.rfft(q) * X[: SIZE // 2 + 1]),
    "differences": lambda q, g: jnp.gradient(q) + jnp.diff(q, prepend=0.5) + jnp.cumsum(q) / 9,
    "convolve": lambda q, g: jnp.convolve(q, KNOTS, "same"),
    "solve": lambda q, g: jnp.linalg.solve(MATRIX, q) + SPARSE @ q,
    "einsum": lambda q, g: jnp.einsum("ij,j", MATRIX, q) + jnp.diagonal(jnp.diag(q)),
    "indices": lambda q, g: q.at[np.array([1, 1])].add(q[:2])[np.arange(SIZE) // 2],
    "pieces": lambda q, g: jnp.concatenate(jnp.split(jnp.pad(q[2:], 1, "reflect"), 2)[::-1]),
}
# Functions of g alone, which each sample computes in full.
COEFFICIENTS = {
    "softplus at zero": lambda g: nn.softplus(g - lax.stop_gradient(g)),
    "bisection": bisected,
    "callback": bessel,
    "error_if": lambda g: eqx.error_if(g, g < 0, "g is negative"),
    "polyval": lambda g: jnp.polyval(KNOTS, g),
    "solve": lambda g: jnp.linalg.solve(MATRIX[:3, :3] + g, KNOTS[:3])[0],
    "eigenvalue": lambda g: jnp.linalg.eigvalsh(np.diag(KNOTS) + g)[0],
    "fori_loop": lambda g: lax.fori_loop(0, 40, lambda i, x: jnp.cos(x * g), g),
    "sort": lambda g: jnp.sort(jnp.sin(g * KNOTS))[1],
    "cond": lambda g: lax.cond(g > 1, lambda: jnp.log(g - 1), lambda: jnp.sqrt(1 - g)),
    "hash": lambda g: ((g * 99).astype(np.uint32) * np.uint32(2654435761)).astype(float) / 2**32,
    "custom_vjp": lambda g: steep_exp(jnp.stack([g, -g])).prod() * steep_exp(g),
}
# With the operation that rules the sampled evaluator out.
OTHERS = [
    (lambda q, g: jnp.sort(q), "sort"),
    (lambda q, g: q / jnp.max(q), "reduce_max"),
    (lambda q, g: nn.softmax(q), "reduce_max|custom_jvp_call"),
    (lambda q, g: lax.scan(lambda c, x: (jnp.sin(c + x),) * 2, 0.0, q)[1], "scan"),
    (lambda q, g: jnp.linalg.solve(MATRIX + jnp.diag(q**2), q), "lu"),
    (lambda q, g: jnp.convolve(q, g * KNOTS, "same"), "conv_general_dilated"),
    (lambda q, g: q * q[(9 * g).astype(int)], "dynamic_slice|gather"),
    (lambda q, g: bessel(q), "pure_callback"),
    (lambda q, g: bisected(q), "scan"),
    (lambda q, g: eqx.error_if(q, q > 9, "q is too large"), "unvmap_any"),
    (lambda q, g: through_a_cell(jnp.cos(q)), "an effect"),
    (lambda q, g: (jax.debug.callback(lambda g: None, g), q)[1], "debug_callback"),
]
