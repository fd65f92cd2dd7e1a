"""Plain averaging, with the same devices, checks and reports as the schemes that it is a bound for."""

from aircomp_phy.interface import Air, Complexes, Device, LinkSettings, Needs, Reals, Scheme


class Ideal(Scheme):
    """Every value arrives as it is, unclipped, and takes no airtime."""

    shared_preamble = True
    uses_antennas = True

    def declare_needs(self, settings: LinkSettings) -> Needs:
        return Needs(exact=True, genie="the true total", fixed={"payload": "update", "range": "fixed"})

    def send(self, values: Reals, device: Device) -> Complexes:
        return device.encode(values)

    def receive(self, air: Air) -> Reals:
        return air.true_total()
