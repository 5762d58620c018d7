name: hmt_bids
description: |
    The nuisance regressors were those recommended by hmt-bids: discrete cosines, the main time courses
    of the artefact left after slice-level motion correction, and a spike for each volume that it could not repair.
confounds:
    preproc_confounds:
        dataset: preprocessed
        query:
            space: null
            cohort: null
            res: null
            den: null
            desc: confounds
            extension: .tsv
            suffix: timeseries
        columns:
        # One expression, because XCP-D refuses any that matches nothing, and a still run has only cosines.
        - ^(cosine|artifact_|unrepaired_outlier|no_signal_outlier)\d+$
