// Package topology tests the binary in front of real Redis Cluster and Sentinel processes: discovery,
// routing, resharding and failover.
package topology
