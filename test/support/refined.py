"""Messages through the pipeline with the refiner beside it, as `ppf-slam run` has it."""

from ppf_slam_ros.offline.running.smoother import Smoother
from support.feed import Fed


class Refined(Fed):
    def __init__(self, items, **options):
        super().__init__(**options)
        self.smoother = smoother = Smoother(self.pipeline.estimator) if self.pipeline.estimator.recorder else None
        for item in items:
            self.feed([item])
            if smoother:
                smoother.poll(self.pipeline.clock.now or 0)
        self.pipeline.finish()
        if smoother:
            smoother.finish()
        self.pipeline.findings.finish()

    @property
    def findings(self):
        return dict(self.pipeline.findings.current())
