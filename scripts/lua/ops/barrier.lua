-- needs: state
-- A write that leaves nothing behind. After it, WAIT on the same connection
-- covers all that the server did before. The key is a reserved one.
function ops.barrier()
  call('HDEL', key, '') -- This lets the HSET past maxmemory.
  call('HSET', key, '', '')
  return call('HDEL', key, '')
end
