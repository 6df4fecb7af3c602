"""Fitting a model to time series: constants, initial values and curves in time, with their uncertainty."""

from .methods import SGD, Adam, LevenbergMarquardt, SingleShooting
from .problem import Estimate, Observation, Problem
from .result import Fit
from .solve import fit

__all__ = ["SGD", "Adam", "Estimate", "Fit", "LevenbergMarquardt", "Observation", "Problem", "SingleShooting", "fit"]
