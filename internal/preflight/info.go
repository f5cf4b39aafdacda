package preflight

import (
	"strconv"
	"strings"

	"github.com/tairproxy/tairproxy/internal/resp"
)

const oldestMajorVersion = 5

// info is a reply to INFO, which unlike CONFIG is open on managed services.
type info resp.Value

func (i info) field(name string) string { return resp.Value(i).InfoField(name) }

func (i info) isSentinel() bool {
	return i.field("redis_mode") == "sentinel" || i.field("server_mode") == "sentinel"
}

func (i info) version() Finding {
	const topic = "Version"
	if version := i.field("valkey_version"); version != "" {
		return Finding{OK, topic, "Valkey " + version + ".", ""}
	}
	version := i.field("redis_version")
	major, err := strconv.Atoi(strings.Split(version, ".")[0])
	switch {
	case err != nil:
		return Finding{Warning, topic, "The server does not tell its version.", "Make sure that it is Redis 5.0 or later, or Valkey."}
	case major < oldestMajorVersion:
		return Finding{Problem, topic, "Redis " + version + " is too old.", "Upgrade to Redis 5.0 or later, or to Valkey."}
	}
	return Finding{OK, topic, "Redis " + version + ".", ""}
}

func (i info) role() Finding {
	if i.field("role") == "slave" {
		return Finding{Warning, "Role", "This is a replica: reads work, but writes fail and expired fields are not freed from here.",
			"Point --upstream at the master, unless this proxy is meant only for reads."}
	}
	return Finding{OK, "Role", "A master.", ""}
}

func (i info) eviction() Finding {
	const topic, fix = "Eviction", "Set maxmemory-policy to noeviction, unless this Redis is a cache."
	policy := i.field("maxmemory_policy")
	switch {
	case i.field("maxmemory") == "0":
		return Finding{OK, topic, "No memory limit is set, so nothing is evicted.", ""}
	case policy == "noeviction":
		return Finding{OK, topic, "noeviction: at the memory limit writes fail, while reads, deletes and expiry go on.", ""}
	case strings.HasPrefix(policy, "volatile-"):
		return Finding{Warning, topic, policy + " evicts whole keys that have a TTL. A field's deadline is no such TTL, " +
			"so those hashes stay and can fill the memory.", fix}
	case strings.HasPrefix(policy, "allkeys-"):
		return Finding{Warning, topic, policy + " evicts whole keys, and can evict the expiry index. Replies stay right, " +
			"but expired fields are then freed and announced late, by the repair scan.", fix}
	}
	return Finding{Warning, topic, "The server does not tell its eviction policy.", fix}
}
