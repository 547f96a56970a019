"""Early-arrival inversion: the phases of the first waves, with the first breaks kept in fit."""
