"""The table of the first guess's stages. Fitting, estimating and storage all go through it."""

from xsdeim.first_guess.background import BackgroundStage
from xsdeim.first_guess.predictors.stage import PredictorStage
from xsdeim.first_guess.stage import Stage

# Each stage works on what the earlier ones leave.
STAGES: list[type[Stage]] = [PredictorStage, BackgroundStage]
