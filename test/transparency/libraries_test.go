package transparency

import (
	"errors"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/tairproxy/tairproxy/test/internal/harness"
)

// is returns a check of a library's result, so that a call can stand as its only argument.
func is[T comparable](t *testing.T, want T) func(T, error) {
	return func(got T, err error) {
		t.Helper()
		if err != nil || got != want {
			t.Fatalf("got %v, %v; want %v", got, err, want)
		}
	}
}

func TestGoRedis(t *testing.T) {
	s, ctx := start(t), t.Context()
	client := redis.NewClient(&redis.Options{Addr: s.proxy.Addr})
	defer client.Close()

	is(t, "OK")(client.Set(ctx, "k", "v", time.Hour).Result())
	is(t, 1)(client.Do(ctx, "EXHSET", "x", "f", "v", "EX", 100).Int())
	is(t, "v")(client.Do(ctx, "EXHGET", "x", "f").Text())
	is(t, "tairhash-")(client.Type(ctx, "x").Result())
	if err := client.Do(ctx, "EXHGET", "x", "missing").Err(); !errors.Is(err, redis.Nil) {
		t.Errorf("a missing field gave %v", err)
	}
	is(t, "v")(redis.NewScript("return redis.call('EXHGET', KEYS[1], 'f')").Run(ctx, client, []string{"x"}).Text())
	if table, err := client.Command(ctx).Result(); err != nil || table["exhget"] == nil || !table["exhget"].ReadOnly {
		t.Errorf("COMMAND: %v, %v", table["exhget"], err)
	}

	subscription := client.Subscribe(ctx, "tairhash@0@x__:expired")
	defer subscription.Close()
	if _, err := subscription.Receive(ctx); err != nil {
		t.Fatal(err)
	}
	is(t, 1)(client.Do(ctx, "EXHSET", "x", "brief", "v", "PX", 1).Int())
	if message, err := subscription.ReceiveTimeout(ctx, harness.Patience); err != nil || message.(*redis.Message).Payload != "brief" {
		t.Errorf("got %v, %v", message, err)
	}

	increment := func(tx *redis.Tx) error {
		n, err := tx.Do(ctx, "EXHGET", "counter", "n").Int()
		if err != nil && !errors.Is(err, redis.Nil) {
			return err
		}
		_, err = tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error { return pipe.Do(ctx, "EXHSET", "counter", "n", n+1).Err() })
		return err
	}
	var workers sync.WaitGroup
	for range 4 {
		workers.Go(func() {
			for done := 0; done < 25; {
				if err := client.Watch(ctx, increment, "counter"); err == nil {
					done++
				} else if !errors.Is(err, redis.TxFailedErr) {
					t.Error(err)
					return
				}
			}
		})
	}
	workers.Wait()
	is(t, 100)(client.Do(ctx, "EXHGET", "counter", "n").Int())
}

func TestRueidisWithItsCache(t *testing.T) {
	harness.NeedVersion(t, 6, 0, "rueidis's cache")
	s, ctx := start(t), t.Context()
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{s.proxy.Addr}})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	writer := s.dial()

	for write, read := range map[string]func() rueidis.Cacheable{
		"SET k ":    func() rueidis.Cacheable { return client.B().Get().Key("k").Cache() },
		"HSET h f ": func() rueidis.Cacheable { return client.B().Hget().Key("h").Field("f").Cache() },
		"EXHSET x f ": func() rueidis.Cacheable {
			return rueidis.Cacheable(client.B().Arbitrary("EXHGET").Keys("x").Args("f").Build())
		},
	} {
		for _, value := range []string{"first", "second", "third"} {
			writer.Must(harness.Words(write + value)...)
			harness.Eventually(t, "the cache to hold the value of "+write+value, func() bool {
				result := client.DoCache(ctx, read(), time.Hour)
				got, err := result.ToString()
				if err != nil {
					t.Fatal(err)
				}
				return got == value && result.IsCacheHit()
			})
		}
	}

	var workers sync.WaitGroup
	for i := range 50 {
		workers.Go(func() {
			field := strconv.Itoa(i)
			got, err := client.Do(ctx, client.B().Arbitrary("EXHINCRBY").Keys("many").Args(field, field).Build()).AsInt64()
			if err != nil || got != int64(i) {
				t.Errorf("field %d: got %d, %v", i, got, err)
			}
		})
	}
	workers.Wait()
}
