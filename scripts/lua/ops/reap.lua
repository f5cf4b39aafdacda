-- needs: state hash many
-- Passive expiry after a read. Arguments: fields. Retires those that are still expired.
function ops.reap(_, first, last)
  loadAll(args, first, last, 1, retire)
  return true
end
