//! The distributions that the generators draw from.

pub use fastrand::Rng as Random;

/// A draw from the standard normal distribution, by the Box-Muller transform.
pub fn gaussian(random: &mut Random) -> f64 {
    let radius = (-2.0 * (1.0 - random.f64()).ln()).sqrt();
    radius * (std::f64::consts::TAU * random.f64()).cos()
}

/// Draws an index with a chance in proportion to its weight.
pub struct Weighted {
    running_sums: Vec<f64>,
}

impl Weighted {
    pub fn new(weights: impl Iterator<Item = f64>) -> Self {
        let running_sums = weights.scan(0.0, |sum, weight| {
            *sum += weight;
            Some(*sum)
        });
        Self {
            running_sums: running_sums.collect(),
        }
    }

    pub fn zipf(count: u32, alpha: f64) -> Self {
        Self::new((1..=count).map(|rank| f64::from(rank).powf(-alpha)))
    }

    pub fn draw(&self, random: &mut Random) -> u32 {
        let point = random.f64() * self.running_sums.last().unwrap_or(&0.0);
        self.running_sums.partition_point(|&sum| sum < point) as u32
    }
}
