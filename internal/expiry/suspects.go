package expiry

import (
	"context"

	"github.com/tairproxy/tairproxy/internal/format"
	"github.com/tairproxy/tairproxy/internal/resp"
)

// This file sifts keys with native commands, which cost Redis far less than a
// script's look. It only chooses keys for the script, which checks them again.

func (r *repairer) ofType(ctx context.Context, db int, keys [][]byte, wanted func(string) bool) (kept [][]byte) {
	if len(keys) == 0 {
		return nil
	}
	var raw []byte
	for _, key := range keys {
		raw = resp.AppendCommand(raw, []byte("TYPE"), key)
	}
	replies := r.ask(ctx, db, raw, len(keys))
	for _, key := range keys {
		if reply := replies.Next(); reply.Kind() == '+' && wanted(reply.Text()) {
			kept = append(kept, key)
		}
	}
	return kept
}

// suspects returns the hashes that are large, or at odds with level one.
func (r *repairer) suspects(ctx context.Context, db int, hashes [][]byte) (kept [][]byte) {
	if len(hashes) == 0 {
		return nil
	}
	var raw []byte
	for _, key := range hashes {
		raw = resp.AppendCommand(raw, []byte("HGET"), key, []byte(format.Marker))
		raw = resp.AppendCommand(raw, []byte("ZSCORE"), []byte(r.shardOf(key).DueKey()), key)
	}
	replies := r.ask(ctx, db, raw, 2*len(hashes))

	var small [][]byte
	var filed []resp.Value
	raw = nil
	for _, key := range hashes {
		marker, at := replies.Next(), replies.Next()
		if !at.IsNull() {
			r.met[r.shardOf(key)]++
		}
		switch {
		case !at.IsError() && string(marker.Bytes()) == format.HashMarker:
			small, filed, raw = append(small, key), append(filed, at), resp.AppendCommand(raw, []byte("HGETALL"), key)
		case !at.IsNull() || marker.IsError() || format.KindOf(marker.Bytes()) == format.Hash:
			kept = append(kept, key)
		}
	}
	if small == nil {
		return kept
	}
	replies = r.ask(ctx, db, raw, len(small))
	for i, key := range small {
		first := firstDeadline(replies.Next())
		if filed[i].IsNull() != (first == 0) || first != 0 && score(filed[i]) > first {
			kept = append(kept, key)
		}
	}
	return kept
}

// firstDeadline returns the earliest deadline that the sweeper is to keep among a hash's entries, or 0.
func firstDeadline(hash resp.Value) (first int64) {
	for _, stored := range hash.Pairs {
		if e, sound := format.Decode(stored.Bytes()); sound && e.Deadline != 0 && !e.NoActive && (first == 0 || e.Deadline < first) {
			first = e.Deadline
		}
	}
	return first
}
