"""Faults of the recording, told from errors of the model by what no wave could have done.

Where receivers oversample the waves, any earth leaves a residual that is smooth along them, so a
trace is predicted by its neighbours however poor the model is. And what an earth does to log
amplitudes between neighbouring stations, or on average with distance, it does to phases too. So
amplitudes that vary more in those ways are the instruments'.

Sources and receivers are those of the inverted survey, so reciprocity swaps their roles.
"""
