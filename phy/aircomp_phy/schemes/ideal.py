"""Plain averaging, as a bound for the other schemes. It has the same devices, checks and reports as they do."""

from aircomp_phy.interface import Air, Complexes, Device, LinkSettings, Needs, Reals, Scheme


class Ideal(Scheme):
    """Federated averaging over a perfect link: the exact mean, with no clipping and no airtime."""

    shared_preamble = True
    uses_antennas = True

    def declare_needs(self, settings: LinkSettings) -> Needs:
        return Needs(exact=True, genie="the true total", fixed={"payload": "update", "range": "fixed"})

    def send(self, values: Reals, device: Device) -> Complexes:
        return device.encode(values)

    def receive(self, air: Air) -> Reals:
        return air.true_total()
