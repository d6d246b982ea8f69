//! A short run of each target, on seeded damage to its seeds.

use fastrand::Rng;

const RUNS: usize = 1500;

fn damage(input: &mut Vec<u8>, random: &mut Rng) {
    let place = random.usize(..=input.len());
    let end = (place + random.usize(..12)).min(input.len());
    match random.u8(..6) {
        0 => drop(input.drain(place..end)),
        1 => drop(input.splice(place..place, input[place..end].to_vec())),
        2 => input[place..end].fill([0, 0xFF, b'9'][random.usize(..3)]),
        _ => {
            for octet in input[place..end].iter_mut().take(1) {
                *octet ^= 1 << random.u8(..8);
            }
        }
    }
}

#[test]
fn every_target_takes_its_seeds_and_survives_damage_to_them() {
    for target in orbway_fuzz::TARGETS {
        let seeds = (target.seeds)();
        let mut random = Rng::with_seed(1);
        let refused = seeds.iter().position(|seed| !(target.try_input)(seed));
        assert!(!seeds.is_empty() && refused.is_none(), "{}: seed {refused:?}", target.name);
        let run = |number: &usize| {
            let mut input = seeds[number % seeds.len()].clone();
            for _ in 0..random.u8(1..4) {
                damage(&mut input, &mut random);
            }
            (target.try_input)(&input)
        };
        let taken = (0..RUNS).filter(run).count();
        assert!(taken > 0, "{}: no damaged input got past the parser", target.name);
    }
}
