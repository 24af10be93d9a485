//! Pauses and abandoned groups, under any schedule.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::partition::Logged;
use super::replica::Replica;
use super::schedules::{produce_and_disturb, run_seeds, windows};
use super::world::{GROUPS, PARTITIONS, PAYLOAD_LIMIT, World};
use crate::bridge::core::Orders;

/// What the control topic holds.
#[derive(Default)]
pub struct ModelOrders {
    pub count: i64,
    is_route_paused: bool,
    pub paused_groups: BTreeSet<String>,
    abandoned: Option<(usize, [i64; PARTITIONS])>,
}

impl ModelOrders {
    pub fn tell(&self, replica: &mut Replica, now: Instant) {
        let by_id = |ends: &[i64; PARTITIONS]| {
            replica.partition_ids.iter().map(|(id, number)| (*id, ends[*number])).collect()
        };
        let orders = Orders {
            read_to: self.count,
            is_route_paused: self.is_route_paused,
            paused_groups: self.paused_groups.clone(),
            abandoned: self.abandoned.iter().map(|(group, ends)| (group.to_string(), by_id(ends))).collect(),
        };
        replica.core.handle_orders(orders, now);
    }
}

fn records(world: &World) -> impl Iterator<Item = &Logged> {
    world.partitions.iter().flat_map(|partition| partition.log.values())
}

fn any_world(seed: u64) -> World {
    World::new(seed, fastrand::Rng::with_seed(seed).usize(12_000..60_000), (seed % 2 == 1).then(windows))
}

/// As the commands do. A call that has timed out may still land for a moment.
fn order(world: &mut World, change: impl FnOnce(&mut ModelOrders)) {
    change(&mut world.orders);
    world.orders.count += 1;
    let count = Some(world.orders.count);
    world.run_until("all obey", |world| {
        world.partitions.iter().all(|it| it.committed.as_ref().is_some_and(|it| it.obeyed == count))
    });
    world.run_for(Duration::from_secs(3));
}

#[test]
fn nothing_that_is_paused_is_delivered_and_all_of_it_is_after_the_pause() {
    let with_asides = run_seeds(200, |seed| {
        let (mut world, is_whole) = (any_world(seed), seed % 3 == 0);
        produce_and_disturb(&mut world);
        order(&mut world, |orders| {
            (orders.is_route_paused, orders.paused_groups) = (is_whole, ["0".into()].into())
        });
        let delivered = |world: &World| {
            records(world).filter(|it| it.is_delivered && (is_whole || it.group == 0)).count()
        };
        let before = delivered(&world);
        produce_and_disturb(&mut world);
        world.crash_all();
        world.trouble = 0;
        world.run_until("promise 7", |world| {
            is_whole || records(world).all(|it| it.is_settled || it.group == 0)
        });
        world.run_for(Duration::from_secs(10));
        assert_eq!(delivered(&world), before);
        order(&mut world, |orders| *orders = ModelOrders { count: orders.count, ..ModelOrders::default() });
        world.run_to_rest();
        world.has_set_aside
    });
    assert!(with_asides > 25, "only {with_asides}% of the schedules set a group aside");
}

/// The model checks that no record is both delivered and a dead letter.
#[test]
fn an_abandoned_groups_undelivered_records_become_dead_letters_and_its_later_ones_are_delivered() {
    let with_letters = run_seeds(300, |seed| {
        let (mut world, group) = (any_world(seed), seed as usize / 6 % 2 * (GROUPS - 1));
        produce_and_disturb(&mut world);
        match seed % 3 {
            0 => order(&mut world, |orders| orders.paused_groups = [group.to_string()].into()),
            1 => world.stuck_group = Some(group),
            _ => {}
        }
        produce_and_disturb(&mut world);
        let of_group =
            world.partitions.iter_mut().flat_map(|it| it.log.values_mut()).filter(|it| it.group == group);
        of_group.for_each(|record| record.is_abandoned = true);
        world.orders.abandoned = Some((group, std::array::from_fn(|number| world.partitions[number].end)));
        world.orders.count += 1;
        for _ in 0..100 {
            world.disturb();
            world.tick();
        }
        // Writes that keep failing in part make the pauses between them long.
        let trouble = std::mem::take(&mut world.trouble);
        world.run_until("all of them are settled", |world| {
            records(world).all(|it| it.is_settled || !it.is_abandoned)
        });
        world.orders.paused_groups.clear();
        (world.stuck_group, world.trouble) = (None, trouble);
        produce_and_disturb(&mut world);
        world.run_to_rest();
        let is_deliverable =
            |it: &&Logged| !it.is_abandoned && it.size.is_some_and(|size| size <= PAYLOAD_LIMIT);
        assert!(records(&world).filter(is_deliverable).all(|it| it.is_delivered));
        records(&world).any(|it| it.is_orphan)
    });
    assert!(with_letters > 60, "only {with_letters}% of the schedules had dead letters");
}
