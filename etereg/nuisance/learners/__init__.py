"""Learners for one regression. scikit-learn and xgboost are imported only when one is fitted."""
