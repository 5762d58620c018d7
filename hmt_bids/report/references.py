"""The works that a methods paragraph may cite."""

_REFERENCES = {
    "Chen, Mittelman": (
        "Chen Y-H, Mittelman R, Kim B, Meyer C, Hero A (2016). Particle filtering for slice-to-volume motion "
        "correction in EPI based functional MRI. IEEE International Conference on Acoustics, Speech and Signal "
        "Processing (ICASSP)."
    ),
    "Fonov et al.": (
        "Fonov V, Evans AC, Botteron K, Almli CR, McKinstry RC, Collins DL (2011). Unbiased average age-appropriate "
        "atlases for pediatric studies. NeuroImage 54, 313-327."
    ),
    "Freedman and Lane": (
        "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels. Journal of "
        "Business and Economic Statistics 1, 292-298."
    ),
    "Mumford et al.": (
        "Mumford JA, Turner BO, Ashby FG, Poldrack RA (2012). Deconvolving BOLD activation in event-related designs "
        "for multivoxel pattern classification analyses. NeuroImage 59, 2636-2643."
    ),
    "Nichols and Holmes": (
        "Nichols TE, Holmes AP (2002). Nonparametric permutation tests for functional neuroimaging: a primer with "
        "examples. Human Brain Mapping 15, 1-25."
    ),
    "Posse et al.": (
        "Posse S, Wiese S, Gembris D, et al. (1999). Enhancement of BOLD-contrast sensitivity by single-shot "
        "multi-echo functional MR imaging. Magnetic Resonance in Medicine 42, 87-97."
    ),
    "Zalesky et al.": (
        "Zalesky A, Fornito A, Bullmore ET (2010). Network-based statistic: identifying differences in brain "
        "networks. NeuroImage 53, 1197-1207."
    ),
}


def cited_in(text: str) -> list[str]:
    return [reference for authors, reference in _REFERENCES.items() if authors in text]
