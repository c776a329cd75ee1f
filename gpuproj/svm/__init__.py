"""Support vector classification by svmASL, as a scikit-learn estimator."""

from gpuproj.svm._classifier import SVC

__all__ = ["SVC"]
