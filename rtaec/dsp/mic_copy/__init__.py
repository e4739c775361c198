"""A far end that holds a copy of the microphone, as a recorder's mix of all its sources does."""
