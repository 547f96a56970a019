"""The constants that steer the waveform methods, with reasons. docs/theory explains the symbols.

Those of picking, of `init`, of accuracy and of speed stand beside their code.
"""

# ---- Both methods

# A fit is close if it leaves no more than this share of the signal's energy unexplained.
CLOSE_FIT = 0.01

# λ/ξ for data with no noise. Below it, rounding and the mesh's errors are fitted.
CLEAN_PENALTY = 1e-3
# The least for point sources on a 2D grid and for finite elements, whose errors are no waves.
INEXACT_PENALTY = 1e-2
# The point-source correction's error as a share of the data's change. They are summed anew when
# that has become the second share of the misfit, first looked at after so many iterations.
POINT_CORRECTION_ERROR, STALE, FIRST_RENEWAL = 0.2, 0.3, 4
# Eigenvalues of K below this share of ξ belong to patterns that waves hardly make.
QUIET = 0.02
# TV's further factor on α, which soaks up whatever the velocity has yet to explain.
ALPHA_TV = 3.0
# Points in the shortest wavelength of a matched mesh: the stencil's error is then under 1%.
MESH_POINTS = 5.0
# Nodes of finite elements in the shortest wavelength of a body wave. Surface waves are then right
# to 1%, and to 4% on a matched mesh.
ELEMENT_POINTS, MATCHED_ELEMENT_POINTS = 9.5, 6.5
# Of such a mesh's data. Where models are compared on it, a closer fit means nothing.
MESH_ERROR = 0.05
# A window's first margin: the distance over which time damping takes so many nepers off the
# slowest wave, and at least so many of its longest wavelengths. It is widened where that is short.
MARGIN_DECAY, MARGIN_WAVELENGTHS = 1 / 3, 2.0

# ---- The quasi-Newton method

# A hundred steps of L-BFGS with TV magnify the last digits of a sum, which depend on the rank
# count, until they show in the model. Rounded to so many bits, a gradient and a misfit are nearly
# always the same on any count.
SUM_BITS, VALUE_BITS = 9, 22
# The share of its contrast that TV takes off a feature that the misfit leaves uncertain.
TV_SHARE = 0.08
# Noise is met at so many standard deviations, since every feature gets its own chance to be false.
DEVIATIONS = 3.0
# Relative changes of slowness between nodes below which TV is smoothed, for it and for Bregman's.
TV_EPSILON, BREGMAN_EPSILON = 2e-3, 1e-3
# One shot in so many is held out, and at least so many: fewer check only their own corner of
# the model. They rejoin for this share of the iterations.
HOLD_OUT, FEWEST_HELD_OUT, REJOINED = 8, 3, 0.25
# Data hold no signal where white noise makes up this share of the misfit, and of their energy.
ALL_NOISE = 0.9
# A descent ends when so many iterations gain less than this factor times (unexplained misfit)^1.5.
PATIENCE, LEAST_GAIN = 3, 0.1

# Born data serve while their error stays under this share of the residual, and of the gain that
# they promise. After so many steps it is measured, however little the data have changed.
BORN_ERROR, BORN_STEPS = 0.3, 16
# By the count of axes, since a factorization costs about one gradient in 2D and ten in 3D: the
# share by which a body's slowness may change under them, and the steps that they must be expected
# to last, since their end costs a gradient.
BORN_CONTRAST, BORN_FEWEST = {2: 0.05, 3: 0.15}, {2: 4, 3: 1}

# ---- Strategies

# The standard errors by which one model must beat another.
WINNING_ERRORS = 2.0
# It must also gain this share, since among many gathers the least bias of a mesh is significant.
LEAST_WIN = 0.01
# A fit is poor if it leaves this share of the signal's energy unexplained. That is a reason to
# run other strategies, and to doubt a result.
UNEXPLAINED = 0.1
# So is a body that has become this many times faster than the job's start.
FAST_BODY = 1.3
# A misfit under twice the stencil's error leaves other strategies nothing to find.
EXACT_FIT = 0.02
# The depths, as shares of the rock's, under which a winner's changes must each prove their worth.
DEEP_PARTS = 6 / 8, 5 / 8
# A model counts e times less in the spread for each such share by which it validates worse.
SPREAD_SCALE = 0.1

# ---- Time-lapse

# TV's weight on the change, over the rms of the one that would just hold the false gradient.
LAPSE_TV = 1.0
# The change's own `TV_EPSILON`, since one of a tenth of a per cent matters.
LAPSE_EPSILON = 5e-4

# ---- Traveltime tomography

# The prior's weight falls by this factor at each step, slowly enough for the rays to follow.
COOLING = 2.0
# Its features are so many times wider than deep, as sediments and weathering make them.
LAYERED = 3.0
# The standard deviations at which a late pick counts half, and an early one.
WILD_PICKS = 1.5, 3.0

# ---- Early arrivals

# The smoothing of their changes, in the shortest local wavelength. It halves a ripple of about one
# wavelength, which is the finest that transmitted waves resolve.
EARLY_SMOOTHING = 1 / 6
# The share of their misfit that the first step aims to remove.
EARLY_FIRST_GAIN = 0.1

# ---- Surface waves

# The likely change in a batch of the logarithms of Vp's excess, of Vs and of α.
SURFACE_WAVE_CHANGE = {"m": 0.2, "vs": 0.2, "alpha": 0.5}

# ---- Recorded data

# Times its neighbours' size or error, from which a trace is bad. Waves and Gaussian noise do not
# get there.
OUTLIER = 6.0
# The correlation from which a channel is the wave that the others predict, or its negative.
AGREEING = 0.7
# The scatter from which stations' factors are worth removing.
UNEVEN = 0.03
# From these differences on, a receiver's and a source's log level are out of line.
RECEIVER_LEVEL_OFF, SOURCE_LEVEL_OFF = 0.25, 0.5
# A crude start gives the ratio of two components' amplitudes to within this factor.
COMPONENT_LEVEL_OFF = 2.0
# Student's ν: the weight halves at about three times the usual error.
STUDENT = 4.0

# ---- Estimated physics

# Layers of rock whose slowness is fitted beside it, and is uncertain by this share. They take up a
# crude model's error in time.
LAYERS, LAYER_ERROR = 5, 0.1
# Shares of a typical window's misfit. A step that gains less than the first has converged. A value
# must gain the second to be measured, which is also what it costs to move one by its usual error.
# It must gain the third to speak against a stated one.
CONVERGED_GAIN, WORTHWHILE, CLEAR = 0.08, 0.03, 0.2
# The other way of a choice must gain this. An antenna's pattern gives point sources about half.
SWITCH = 0.15
# A value must also gain this share of what the layers do, for the errors that they cannot fit.
BESIDE_LAYERS = 0.2
# A start with a larger misfit is too crude to tell absorption from scattering.
CRUDE_START = 0.1

# ---- The verdict

# A share from which something is most of the whole.
MOST = 0.5
# The share of the traces that may be over a quarter cycle off.
SKIPPED_TRACES = 0.1
# A velocity within this factor of a bound lies on it, and this share of the model may do so.
NEAR_BOUND, ON_BOUND = 1.02, 0.1
# The least share of the model that transmitted waves must pass through.
LEAST_CROSSED = 0.2
# The mean relative size of lateral blobs from which a model is doubtful. Results with total
# variation stay under half of this, even on Marmousi2 and on field lines.
SPECKLE = 0.025
# Anisotropy is likely if a constant ε gains this share of what the whole inversion has gained.
ANISOTROPY_GAIN = 0.4
# A tomogram's worst fifth of the picks may miss by this share of a typical time.
PICK_MISS = 0.1

# ---- IR-WRI and WRI

# A larger λ/ξ only shortens the model step, unless noise is as strong as the signal. That biases
# the step, so the cap then rises with the square of the noise level.
MOST_PENALTY, PENALTY_BY_NOISE = 0.1, 0.75
# The misfits of a model that is nearly right and of a crude one.
NEAR_AND_CRUDE = 0.05, 0.15
# Duals that never forget make the model oscillate.
LEAK = 0.9
# The split terms' weight. The paper's 0.01 was less steady on salt.
TV_WEIGHT = 0.1
# The paper's threshold, and what a crude and a cycle-skipped model add: large shapes come first.
THRESHOLD, CRUDE_THRESHOLD, SKIPPED_THRESHOLD = 0.02, 0.1, 0.3
# Added to the weight for each unit of noise, at NOISE_POINTS per wavelength.
WEIGHT_BY_NOISE, NOISE_POINTS = 3.0, 20.0
# The share of the traces from which a start counts as cycle-skipped, in runs of so many
# neighbours: noise turns single traces.
SKIPPED_SHARE, SKIPPED_RUN = 0.15, 4
# Offsets then open from at least this quantile, and are all in by this share of the iterations.
FIRST_OFFSETS, OPEN_BY = 0.25, 0.9
# Cycle skipping lowers velocities at depth, so falling velocity pays this many thresholds more.
ONE_SIDED = 5.0
# The first factor on the model step, its range, and how it follows the cosine between successive
# steps: exp(rate × (cosine − neutral)).
FIRST_RELAXATION, RELAXATION_RANGE = 1.5, (1.0, 3.0)
RELAXATION_RATE, RELAXATION_NEUTRAL = 0.6, 0.4
# Phase (rad) beyond which one Born step no longer makes up for old factors.
STALE_PHASE = 0.35
# Times the misfit of an ordinary trace, from which those next to a source are replaced.
NEAR_OUTLIER = 3.0
# An extended inversion may raise the true misfit by this factor and margin on its way out of a
# local minimum. It has failed if it does more.
RISE, RISE_MARGIN = 1.15, 0.05
# A second run gives up speed for safety.
RETRY_LEAK, RETRY_TV_WEIGHT = 0.8, 1.0
