"""Lewis's integral on one set of frequencies for every expiry, so that a chain's prices are matrix products.

The transform is a polynomial on each of a few dozen ever wider panels. Each polynomial is integrated exactly against a
strike's wave (Filon's method), so far strikes need no more nodes than near ones.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int
from numpy.polynomial import legendre

from fstjax._jax.control import in_turn, when
from fstjax._jax.threads import one_blas_thread
from fstjax.fields import on_device

from ...quotes.black import Floats
from ..local import Numbers
from ..padding import padded_count, places_in_rows, rounded_up
from ..targets import Targets

_WIDTH, _CHUNK = 32, 4  # the quotes in a row, and the rows in one matrix product
_ALIGNMENT = 64  # bytes
_FEWEST_PANELS, _MORE_PANELS = 40, 10
_ORDER, _RATIO = 12, 1.35
_POINTS, _WEIGHTS = legendre.leggauss(_ORDER)
_DEGREES = np.arange(_ORDER)[:, None]
_TO_NODES = np.ascontiguousarray(
    (2 * _DEGREES + 1) * (-1j) ** _DEGREES * _WEIGHTS * legendre.legvander(_POINTS, _ORDER - 1).T
)
_EDGES = np.concatenate([np.arange(0, 1, 0.25), _RATIO ** np.arange(56)])


def _bessels(z: Floats) -> Floats:
    """The first spherical Bessel functions, in a new last axis. Each recurrence is used where it is stable."""
    far, first = np.abs(z) > _ORDER, np.sinc(z / np.pi)
    values, large, small = np.empty((*z.shape, _ORDER)), z[far], z[~far]
    rising = [first[far], (first[far] - np.cos(large)) / large]
    for degree in range(1, _ORDER - 1):
        rising.append((2 * degree + 1) / large * rising[-1] - rising[-2])
    ratios = [np.zeros_like(small)]
    for degree in range(32, 0, -1):
        ratios.append(small / (2 * degree + 1 - small * ratios[-1]))
    values[far], values[~far] = np.transpose(rising), np.cumprod([first[~far], *ratios[:-_ORDER:-1]], axis=0).T
    return values


def _weights(strikes: Floats, centres: Floats, halves: Floats) -> Complex[np.ndarray, "strikes nodes"]:
    """The real part of their product with a transform at the nodes is what it takes off each strike's ceiling."""
    logs, nodes = np.log(strikes)[:, None], centres[:, None] + halves[:, None] * _POINTS
    waves = np.exp(logs * (0.5 - 1j * centres))[..., None] * halves[:, None] / np.pi
    whole = (_bessels(logs * halves).reshape(-1, _ORDER) @ _TO_NODES.view(float)).view(complex)
    return (whole.reshape(len(strikes), -1, _ORDER) * waves / (nodes**2 + 0.25)).reshape(len(strikes), -1)


def _aligned_zeros(*shape: int) -> Floats:
    """A CPU's arrays can then share its memory, so that the padding is never touched."""
    spare = np.zeros(np.prod(shape) + _ALIGNMENT)
    start = -spare.ctypes.data % _ALIGNMENT // spare.itemsize
    return spare[start : start - _ALIGNMENT].reshape(shape)


class Rows:
    """Quotes sorted by maturity, in padded rows of one expiry each."""

    def __init__(self, targets: Targets) -> None:
        self.times, first, self.expiry = np.unique(targets.maturity, return_index=True, return_inverse=True)
        self.smiles = np.split(np.arange(len(targets.strike)), first[1:])
        self.places = places_in_rows(targets.maturity, _WIDTH)
        self.used = self.places[-1] // _WIDTH + 1
        self._source = np.zeros((padded_count(self.used), _WIDTH), int)
        self._source.flat[self.places] = np.arange(len(self.places))
        self.real = np.isin(np.arange(self._source.size), self.places).reshape(self._source.shape)
        central = [_central_vol(targets.take(smile)) for smile in self.smiles]
        self.vols, self.vol_slopes = np.array([vol for vol, _ in central]), np.concatenate([s for _, s in central])
        """Each expiry's vol near the money, and its derivative in each of that expiry's quoted vols."""

    def spread(self, by_quote: Numbers) -> Numbers:
        """[rows, width]. The padding repeats the first quote."""
        return by_quote[self._source]

    def gathered(self, by_row: Numbers) -> Numbers:
        """The inverse of `spread`. There may be further axes."""
        return by_row.reshape(-1, *by_row.shape[2:])[self.places]


class Kernel(eqx.Module):
    """From the transforms at each expiry to the time values of the quotes in some `Rows`."""

    omega: Complex[Array, " nodes"]
    weights: Float[Array, "rows width 2 nodes"]
    """For the transform's real part, and for its imaginary part."""
    ceiling: Float[Array, "rows width"]
    expiry: Int[Array, " rows"]
    used: Int[Array, ""]
    """The rows before the padding."""

    def __init__(self, rows: Rows, strike: Floats, reach: float) -> None:
        """`reach` is the top frequency, in units of one over an expiry's deviation."""
        panels = np.searchsorted(_EDGES[:-1], reach / (rows.vols * np.sqrt(rows.times)))
        most = min(max(rounded_up(panels.max(), _MORE_PANELS), _FEWEST_PANELS), len(_EDGES) - 1)
        centres, halves = ((_EDGES[1:] + sign * _EDGES[:-1])[:most] / 2 for sign in (1, -1))
        weights = _aligned_zeros(rows.real.size, 2, most * _ORDER)
        with one_blas_thread:
            for smile, count in zip(rows.smiles, panels, strict=True):
                own, place = _weights(strike[smile], centres[:count], halves[:count]), rows.places[smile[0]]
                part = weights[place : place + len(smile), :, : count * _ORDER]
                part[:, 0], part[:, 1] = -own.real, own.imag
        self.weights = jax.device_put(weights.reshape(*rows.real.shape, 2, -1))
        self.omega = on_device((centres[:, None] + halves[:, None] * _POINTS).reshape(-1) - 0.5j)
        self.ceiling, self.used = on_device(rows.spread(np.minimum(strike, 1))), jnp.asarray(rows.used)
        self.expiry = on_device(rows.spread(rows.expiry)[:, 0])

    def time_values(self, transforms: Complex[Array, "expiries nodes"]) -> Float[Array, "rows width"]:
        parts = jnp.stack([transforms.real, transforms.imag], axis=1)[self.expiry]
        return self.ceiling + jnp.einsum("rwpn,rpn->rw", self.weights, parts)

    def table(
        self, transforms: Complex[Array, "expiries nodes"], directions: Complex[Array, "directions nodes"]
    ) -> tuple[Float[Array, "rows width"], Float[Array, "rows width directions"]]:
        """The time values, and their derivatives as the log of each transform moves in each of the `directions`."""
        factors = jnp.concatenate([jnp.ones((1, len(self.omega))), directions])
        factors, parts = jnp.concatenate([factors.real, factors.imag], axis=1).T, (transforms.real, transforms.imag)

        def of_chunk(first: Array) -> Array:
            def products() -> Array:
                weights, expiry = (lax.dynamic_slice_in_dim(x, first, _CHUNK) for x in (self.weights, self.expiry))
                (of_real, of_imag), (real, imag) = jnp.unstack(weights, axis=2), (x[expiry, None] for x in parts)
                return jnp.concatenate([of_real * real + of_imag * imag, of_imag * real - of_real * imag], 2) @ factors

            return when(first < self.used, products, jnp.zeros((_CHUNK, _WIDTH, factors.shape[1])))

        table = in_turn(of_chunk, np.arange(0, len(self.expiry), _CHUNK)).reshape(*self.ceiling.shape, -1)
        return self.ceiling + table[..., 0], table[..., 1:]


def _central_vol(smile: Targets) -> tuple[float, Floats]:
    distance = np.abs(np.log(smile.strike)) / (smile.vol * np.sqrt(smile.maturity))
    weights = np.exp(2 * (distance.min() ** 2 - distance**2))
    vol = float(np.average(smile.vol, weights=weights))
    return vol, weights / weights.sum() * (1 + 4 * distance**2 * (1 - vol / smile.vol))
