"""With no odometry, only the landmarks that are seen together hold the map in shape."""

from collections.abc import Iterator

from ppf_slam_ros.findings.finding import Check, Claim, named

LOOSE = 0.5  # σ in m, from which a landmark's place is a guess


class Unconnected(Check):
    def claims(self) -> Iterator[Claim]:
        if self.estimator.has_odometry or not self.estimator.is_wheelless or self.config["map.localize"]:
            return
        slots, sigmas = self.estimator.landmark_sigmas()
        if loose := [self.estimator.names[slot] for slot in slots[sigmas > LOOSE].tolist()]:
            yield Claim(
                "unconnected",
                f"the places of {named(loose)} are uncertain by up to {sigmas.max():.1f} m, since too little was in "
                "view on the way there: show each tag together with its neighbours, and hang more in the gaps",
            )
