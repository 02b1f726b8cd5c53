"""For code that serves ions and photons alike, and must not mix them."""

from typing import TypeVar

from tpsengine.plans.ions import IonPlan
from tpsengine.plans.photons import PhotonPlan

AnyPlan = TypeVar("AnyPlan", IonPlan, PhotonPlan)
