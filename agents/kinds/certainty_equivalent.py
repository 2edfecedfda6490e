"""Planning on the likeliest kind."""

from .thompson import Thompson


class CertaintyEquivalent(Thompson):
    """Each step, plans as if each arm were of its likeliest kind. Ties are drawn at random."""

    _likeliest = True
