"""The names of the rows in which one frame's values per bin are kept."""

# Powers. The first FINE_ROWS are pooled into fine bands, and all into coarse ones.
ERROR = 0  # the linear output
ECHO = 1  # the echo estimate
PLAYED = 2  # the aligned far end, prolonged as by a small room
VOICE = 3  # what a Wiener gain leaves of the linear output
MIC = 4
RESIDUAL = 5  # the modelled echo in the linear output
FINE_ROWS = 6
NOISE = 6  # the tracked floor
MISFIT = 7  # the Kalman filter's own X P X^H: what it has not learnt yet
LATE = 8  # the far end a filter's length earlier, prolonged: what rings on beyond the filter's tail
CROSS = 9  # the real part of the linear output times the conjugate echo estimate
# Products of fine structures, which tell whose harmonics the linear output has.
LIKE_ECHO = 10
LIKE_FAR = 11
LIKE_LAST = 12  # its own in the frame before
HARMONIC = 13  # its own
LIKE_LATE = 14
MEAN_EXCESS = 15  # one of the terms below
LIKE_COMB = 16  # the harmonics that the near end's pitch predicts, times the linear output's
ECHO_LIKE_COMB = 17  # and times the echo estimate's, which shows that the pitch is the echo's after all
MEAN_COHERENCE = 18  # one of the terms below
STEADINESS = 19  # the cosine of the change in the phase's turn from frame to frame, as high as a tone is steady
POWER_ROWS = 20

# Terms: mostly logarithms, which the network weighs into each bin's gain. Its noise head uses the last NOISE_TERMS.
WIENER = 0  # the odds of a decision-directed Wiener gain against the residual
ECHO_RIPPLE = 1  # a ripple is a spectrum's fine structure: each bin over its neighbours
FAR_RIPPLE = 2
LEFT = 3  # the linear output over the microphone
EXCESS = 4  # the linear output over residual and noise
RIPPLE = 5
SNR = 6  # the linear output over the noise
CLEAN = 7  # the odds of a decision-directed Wiener gain against the noise
COMB = 8  # from -1 between the harmonics of the near end's pitch to 1 on them
COHERENCE = 9  # how constant the linear output's phase has lately been against the echo estimate's
AROUND = 10  # the mean EXCESS of the neighbouring bins
RISE = 11  # the linear output over its recent mean
TERMS, NOISE_TERMS = 12, 8

LIMIT = 3.95  # of every term and feature in size, so that they fit a byte in steps of 1/32 for training
