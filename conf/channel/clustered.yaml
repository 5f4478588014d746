# Clusters of rays that arrive at a linear array.
_target_: torchicc.channels.Clustered
clusters: 1        # of each user
spread_deg: 2.0    # of the rays around their cluster's angle
sector_deg: 120.0
