"""One package for each value of a case's `kind`. It exposes `STUDY`, a subclass of `topopt.study.Study`."""
