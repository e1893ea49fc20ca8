_target_: own_parts.OneBit
