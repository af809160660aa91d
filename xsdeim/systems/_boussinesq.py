"""A spectral discretisation of two-dimensional Boussinesq convection."""

import numpy as np

from xsdeim.systems._stepping import StateMap


class Boussinesq:
    """Galerkin form of the Boussinesq equations in a free-slip box of unit height.

    The state is one vector: the coefficients of the streamfunction ψ in ``sin(m z) sin(k x)``,
    then those of ``θ = T - (1 - z)`` in ``sin(m z) cos(k x)``. Each term meets the wall
    conditions. The velocity is ``(u, w) = (-ψ_z, ψ_x)``. ``flow_modes`` and ``heat_modes`` count
    the terms of the two series along ``(z, x)``; the first must not exceed the second.

    At this size a transform is quicker as two small matrix products than as an FFT, and the
    matrices absorb the derivatives and the truncation.
    """

    def __init__(
        self,
        rayleigh: float,
        prandtl: float,
        width: float,
        flow_modes: tuple[int, int],
        heat_modes: tuple[int, int],
        dtype: type[np.floating] = np.float32,
    ) -> None:
        self.flow_modes, self.heat_modes, self.dtype = flow_modes, heat_modes, dtype
        (flow_z, flow_x), (heat_z, heat_x) = flow_modes, heat_modes
        m = np.pi * np.arange(1, heat_z + 1)[:, None]
        k = np.pi / width * np.arange(heat_x)[None, :]
        self.z_wavenumbers, self.x_wavenumbers = m.ravel(), k.ravel()
        flow_m, flow_k = m[:flow_z], k[:, :flow_x]
        flow_norm = flow_m**2 + flow_k**2
        viscosity, diffusivity = (prandtl / rayleigh) ** 0.5, (prandtl * rayleigh) ** -0.5
        self.linear = self.join(-viscosity * flow_norm, -diffusivity * (m**2 + k**2))

        # The midpoint rule on these grids is exact for triple products, so nothing aliases.
        n_z, n_x = heat_z + flow_z // 2 + 1, heat_x + flow_x // 2
        z_phase = m * (np.arange(n_z) + 0.5) / n_z
        x_phase = k.T * (np.arange(n_x) + 0.5) * width / n_x
        sin_z, cos_z = np.sin(z_phase), np.cos(z_phase)
        sin_x, cos_x = np.sin(x_phase), np.cos(x_phase)
        z_weight, x_weight = 2 / n_z, np.where(k == 0, 1, 2) / n_x

        def transform(left: np.ndarray, right: np.ndarray) -> StateMap:
            left, right = np.ascontiguousarray(left, dtype), np.ascontiguousarray(right, dtype)
            if left.shape[0] < left.shape[1]:
                return lambda values: (left @ values) @ right
            return lambda values: left @ (values @ right)

        self._u = transform(-(m * cos_z)[:flow_z].T, sin_x[:flow_x])
        self._w = transform(sin_z[:flow_z].T, (k.T * cos_x)[:flow_x])
        self._theta = transform(sin_z.T, cos_x)
        self._heating_by_x_flux = transform(z_weight * sin_z, -x_weight * k * sin_x.T)
        self._heating_by_z_flux = transform(z_weight * m * cos_z, x_weight * cos_x.T)
        self._sine_part = transform(z_weight * sin_z[:flow_z], (x_weight * sin_x.T)[:, :flow_x])
        self._cosine_part = transform(z_weight * cos_z[:flow_z], (x_weight * cos_x.T)[:, :flow_x])
        # The curl of momentum advection is (∂xx - ∂zz)(u w) + ∂xz(w² - u²): two products suffice.
        self._shear = ((flow_m**2 - flow_k**2) / flow_norm).astype(dtype)
        self._stretch = (flow_m * flow_k / flow_norm).astype(dtype)
        self._buoyancy = (flow_k / flow_norm).astype(dtype)
        self._x_derivative = flow_k.astype(dtype)

    def join(self, flow: np.ndarray, heat: np.ndarray) -> np.ndarray:
        """Pack the coefficients of ψ and θ into a state."""
        return np.concatenate([flow.ravel(), heat.ravel()], dtype=self.dtype)

    def split(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return views of the coefficients of ψ and θ, each indexed by ``(m, k)``."""
        size = self.flow_modes[0] * self.flow_modes[1]
        return state[:size].reshape(self.flow_modes), state[size:].reshape(self.heat_modes)

    def tendency(self, state: np.ndarray) -> np.ndarray:
        """Return the rate of change due to advection and buoyancy; ``linear`` holds diffusion."""
        flow, heat = self.split(state)
        shared = np.s_[: flow.shape[0], : flow.shape[1]]
        u, w, theta = self._u(flow), self._w(flow), self._theta(heat)
        heating = self._heating_by_x_flux(u * theta)
        heating += self._heating_by_z_flux(w * theta)
        heating[shared] += self._x_derivative * flow
        acceleration = (
            self._shear * self._sine_part(u * w)
            + self._stretch * self._cosine_part(w * w - u * u)
            + self._buoyancy * heat[shared]
        )
        return self.join(acceleration, heating)
