"""This package proposes a first job from shot records alone, for `parwri init`."""
