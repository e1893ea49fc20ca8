_target_: own_parts.Flow
transforms: 4
