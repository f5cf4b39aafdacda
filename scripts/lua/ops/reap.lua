-- needs: state many
-- Passive expiry after a read. Arguments: fields. Retires those that are still expired.
function ops.reap(_, first, last)
  loadAll(args, first, last, 1)
  return true
end
