"""`make accuracy`: what `ppf-slam run` gives, beside dead reckoning, two EKFs and iSAM2."""
