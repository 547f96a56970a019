"""What to do about the warnings that do not say so themselves."""

# By words that the warning has.
_CURES = {
    "and left out": "Look at these traces. If they are sound, set `data.condition = false`.",
    "reversed, and turned over": "Check these stations' wiring in the observer's log.",
    "at another level": "Check these stations' coupling and gain. The fit allows for them.",
    "spikes are bridged": "Look at these traces, and list any that are spoilt in `data.exclude`.",
    "want of signal": "Read the band off the page of `parwri info`, and begin the stages there.",
    "points per wavelength": "Give a wavelength five nodes, or stop at a lower frequency.",
    "but the data prefer": "Check that key, or leave it out so that it is measured.",
    "cannot act with": "Take those keys out of the job, or add what they need.",
    "run across the line": "If they are many, invert the survey in 3D.",
    "lie far off the line": "Leave those stations out, or invert the survey in 3D.",
    "rule gives the water": "State `model.sea_floor`.",
    "crossline particle motion": "Choose another component with `data.component`.",
    "gradient is exactly zero": "Check `model.start`, the fixed region and the positions.",
    "The batch is dropped": "Begin at a lower frequency, or from a better start.",
    "to try more carefully": "Nothing, if the batch was then kept. Else begin lower.",
    "precision": 'Nothing. `solver.precision = "double"` would save the lost time.',
    "which the data lack": "Check the record numbers in that file.",
}


def cure(warning: str) -> str | None:
    return next((text for words, text in _CURES.items() if words in warning), None)
