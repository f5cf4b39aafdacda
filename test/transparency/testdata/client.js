// Drives the proxy on the given loopback port with node-redis.
const { deepStrictEqual: check, rejects } = require('node:assert');
const { commandOptions, createClient, WatchError } = require('redis');

async function main() {
  const client = createClient({ url: `redis://127.0.0.1:${process.argv[2]}` });
  await client.connect();
  const run = (line) => client.sendCommand(line.split(' '));

  check(await Promise.all([client.set('k', 'v'), run('EXHSET x f v EX 100'), run('EXHGETWITHVER x f')]), ['OK', 1, ['v', 1]]);
  await rejects(run('EXHSET x f w VER 9'), /update version is stale/);
  const keys = [];
  for await (const key of client.scanIterator()) keys.push(key);
  check(keys.sort(), ['k', 'x']);

  check(await client.multi().incr('n').addCommand(['EXHINCRBY', 'x', 'n', '5']).exec(), [1, 5]);
  await rejects(client.executeIsolated(async (isolated) => {
    await isolated.watch('x');
    await run('EXHSET x f w');
    return isolated.multi().incr('n').exec();
  }), WatchError);

  const popped = client.blPop(commandOptions({ isolated: true }), 'list', 0);
  await client.rPush('list', 'a');
  check(await popped, { key: 'list', element: 'a' });

  const subscriber = client.duplicate();
  await subscriber.connect();
  let announce;
  const announced = new Promise((resolve) => { announce = resolve; });
  await subscriber.subscribe('tairhash@0@x__:expired', announce);
  await run('EXHSET x brief v PX 1');
  check(await announced, 'brief');

  await subscriber.unsubscribe();
  await subscriber.quit();
  await client.quit();
  console.log('all passed');
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
