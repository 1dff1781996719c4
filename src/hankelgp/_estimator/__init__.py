"""The scikit-learn estimator: it validates, delegates and stores."""
